"""A controller as C. The files in c/ follow sdre/controller/ part by part, and a `Unit` joins them.

Those files are written for a controller called "demo". A `Unit` puts its own name in that place.
"""

import sdre.codegen.tracing  # noqa: F401  # If CasADi is missing, this says how to get it.
