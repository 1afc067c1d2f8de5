"""Write CasADi functions as C99."""

# This says how to install CasADi if it is missing.
import sdre.codegen.tracing  # noqa: F401
