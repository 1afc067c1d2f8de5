"""One module for each section of the performance page.

Each has a number `ORDER`, its place on the page, and a function `report(bench) -> Report`. That
function only arranges records, since it also writes the page from stored ones. The work is done by
functions of the same module, which it passes to `bench.measure`.

The page is for users, and holds at most 1,400 words. A section's `text` therefore names no target.
Targets go in `Report.targets`: those of a `Races` table, and any other `Target`.
"""

# The headings that several sections share.
STUDIES = "Ensembles and the optimum"
FULL_INPUT = "An input on every state"
FEW_INPUTS = "Few inputs and few outputs"
SPARSE = "Any sparse plant, structures and flows"
