"""Kernels in C, which are built with the package if there is a compiler.

Every caller has a NumPy path. SDRE_KERNELS=off always takes that, and SDRE_KERNELS=now never does.

The variable CC names the compiler. On x86-64 there are plain, AVX2 and AVX-512 builds, of which one
is picked for the processor. A build from other C source is warned of, and not used.
"""

import ctypes
import functools
import os
import warnings

from solvers.matrices.native import build
from solvers.matrices.native.kernels import Kernels
from solvers.support.arguments import check_choice
from solvers.support.errors import InputError
from solvers.support.warning import SdreWarning

REMEDY = "install sdre again with GCC or Clang at hand, or in a clone run `make kernels`"


@functools.cache
def compiled() -> Kernels | None:
    """The kernels, or None if they were not built or are switched off."""
    mode = os.environ.get("SDRE_KERNELS") or "auto"
    check_choice("SDRE_KERNELS", mode, ("auto", "now", "off"))
    if mode == "off":
        return None
    if not any(build.BUILT.glob("kernels-*")):
        if mode == "auto":
            return None
        cause = "were not built"
    elif not build.library_paths(build.BUILT)[0].exists():
        cause = "were built from other C source than is here now"
    else:
        try:
            return Kernels(ctypes.CDLL(usable_libraries()[-1]))
        except OSError as error:
            cause = f"do not load ({error})"
    if mode == "now":
        raise InputError(f"SDRE_KERNELS=now needs the compiled kernels, which {cause}; {REMEDY}")
    # This is about the installation, so it is not kept among the warnings of a run.
    message = f"the compiled kernels {cause}, so NumPy does their work, more slowly; {REMEDY}"
    warnings.warn(message, SdreWarning, stacklevel=2)
    return None


def usable_libraries() -> list[str]:
    """The libraries that this processor can run, the fastest last."""
    paths = build.library_paths(build.BUILT)
    level = ctypes.CDLL(str(paths[0])).sdre_processor_level()
    return [str(path) for path in paths[: level + 1] if path.exists()]
