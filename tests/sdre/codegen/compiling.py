"""Compile generated C under the strictest flags, and call it."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

FLAGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wdouble-promotion", "-Wshadow"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def compiled(source, call, shape, folder, optimisation="-O0"):
    """A function of arrays that returns a status and `out`, by the C expression `call` on x[k]."""
    entry = f"int entry(const real *const *x, real *out) {{ (void)x; return {call}; }}\n"
    stem = folder / f"unit{len(list(folder.iterdir()))}"
    stem.with_suffix(".c").write_text(source.preamble + source.text + entry)
    command = ["cc", *FLAGS, optimisation, "-shared", "-fPIC", f"{stem}.c", "-o", f"{stem}.so"]
    done = subprocess.run([*command, "-lm"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    library, real = ctypes.CDLL(f"{stem}.so"), np.float32 if source.is_single else np.float64

    def function(*arguments):
        arrays, out = [np.array(x, real, ndmin=1) for x in arguments], np.full(shape, 7, real)
        pointers = (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))
        return library.entry(pointers, ctypes.c_void_p(out.ctypes.data)), out

    function.path = f"{stem}.so"
    return function
