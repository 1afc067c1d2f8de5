"""One module for each section of the performance page.

Each has a number `ORDER` and a function `report(bench) -> Report`. That function only arranges
records, since it also writes the page from stored ones. The work is done by functions of the same
module, which it passes to `bench.measure`.
"""
