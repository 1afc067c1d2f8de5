"""Calls into NumPy, SciPy and `math` from a traced function."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from types import UnionType
from typing import cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.interpolate import PPoly
from scipy.sparse.linalg import LinearOperator

from models.evaluation.members import copied
from sdre.codegen.tracing.arrays import (
    SymbolArray,
    array,
    call_ufunc,
    each,
    floats,
    has_symbols,
    objects,
    symbolic,
)
from sdre.codegen.tracing.scalars import Scalar, Untraceable
from sdre.codegen.tracing.sparse import SparseSymbols
from sdre.codegen.tracing.stand_ins import STAND_INS, spline_at
from solvers.matrices.convert import to_dense

# A larger constant stays an array of floats. It is quicker to pass, but cannot take a symbol.
MAX_ENTRIES = 100_000
# These write into their first argument or return a view of it, so it must not be converted.
IN_PLACE = {
    *(np.asarray, np.asanyarray, np.ascontiguousarray, np.atleast_1d, np.atleast_2d, np.squeeze),
    *(np.reshape, np.ravel, np.transpose, np.fill_diagonal, np.copyto, np.put, copied),
}
# These are linear in the traced entries, so their values at the unit vectors define them.
LINEAR = {
    *(sp.csr_array, sp.csc_array, sp.coo_array, sp.dia_array, sp.lil_array, sp.diags_array),
    *(sp.csr_matrix, sp.csc_matrix, sp.coo_matrix, sp.dia_matrix, sp.lil_matrix, sp.diags),
    *(sp.spdiags, sp.block_array, sp.bmat, sp.block_diag, sp.hstack, sp.vstack, sp.kron),
    *(scipy.linalg.block_diag, scipy.linalg.toeplitz, scipy.linalg.circulant),
    *(scipy.linalg.lu_solve, scipy.linalg.solve_triangular, scipy.linalg.solve_banded),
    *(np.gradient, np.trapezoid),
}
NO_FORMULA = (
    "write it with elementary functions, np.linalg.solve or np.interp; or, if it need not depend "
    "on the arguments, compute it beforehand"
)


def lifted(value: object) -> object:
    """A library's value in the form that can hold symbols."""
    if isinstance(value, np.ndarray):
        return symbolic(value) if value.size <= MAX_ENTRIES else value
    if type(value) in (tuple, list):
        return type(value)(map(lifted, value))  # type: ignore[call-overload, call-arg]
    if isinstance(value, PPoly):
        return LibraryCall(value, partial(spline_at, value))
    if isinstance(value, np.vectorize):
        return partial(each, value.pyfunc)
    matrices = sp.sparray | sp.spmatrix | LinearOperator
    if isinstance(value, matrices) and math.prod(cast(sp.sparray, value).shape) <= MAX_ENTRIES:
        return SparseSymbols.of(value if sp.issparse(value) else sp.coo_array(to_dense(value)))
    return value


def lowered(value: object, entries: Callable[[object], object] = floats) -> object:
    """The reverse of `lifted`. `entries` turns a symbol, or an array of objects, into floats."""
    if type(value) in (tuple, list):
        return type(value)(lowered(part, entries) for part in value)  # type: ignore[attr-defined, call-arg]
    if isinstance(value, SparseSymbols):
        return value.to_scipy(entries(value.data))
    if isinstance(value, LibraryCall):
        return value.original
    return entries(value)


def _symbols_in(value: object) -> Iterator[Scalar]:
    if isinstance(value, Scalar):
        yield value
    elif isinstance(value, SparseSymbols):
        yield from _symbols_in(value.data)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and has_symbols(value)):
        for part in objects(value).flat if isinstance(value, np.ndarray) else value:
            yield from _symbols_in(part)


class LibraryCall:
    """A library's function: itself on constants, and its stand-in on symbols."""

    def __init__(
        self, original: Callable[..., object], stand_in: Callable[..., object] | None = None
    ) -> None:
        self.original, self._stand_in = original, stand_in or STAND_INS.get(original)

    def __call__(self, *arguments: object, **named: object) -> object:
        original = self.original
        if original is math.fsum:
            arguments = (list(arguments[0]),)  # type: ignore[call-overload]
        ufunc = getattr(original, "__self__", original)
        if isinstance(ufunc, np.ufunc) and ufunc.nout == 1:
            return self._call_ufunc(ufunc, arguments, named)
        is_in_place = original in IN_PLACE and any(
            isinstance(first, SymbolArray | SparseSymbols) for first in arguments[:1]
        )
        is_traced = any(True for _ in _symbols_in([*arguments, *named.values()]))
        if not (is_traced or is_in_place or "out" in named):
            return lifted(self._on_floats(arguments, named, floats))
        if original in LINEAR:
            return self._by_linearity(arguments, named)
        named = {key: _as_object_type(value) for key, value in named.items()}
        try:
            return lifted((self._stand_in or original)(*map(_as_object_type, arguments), **named))
        except (TypeError, ValueError, AttributeError) as error:
            raise self._refusal(f"cannot be recorded with these arguments ({error})") from error

    def _call_ufunc(
        self, ufunc: np.ufunc, arguments: tuple[object, ...], named: dict[str, object]
    ) -> object:
        method = "__call__" if ufunc is self.original else self.original.__name__
        if method == "__call__" and len(arguments) > ufunc.nin:
            named["out"], arguments = arguments[-1], arguments[:-1]
        if method in ("reduce", "accumulate") and len(arguments) == 2:
            named["axis"], arguments = arguments[1], arguments[:1]
        if "out" in named and not isinstance(named["out"], tuple):
            named["out"] = (named["out"],)
        return call_ufunc(ufunc, method, *arguments, **named)

    def _on_floats(
        self,
        arguments: tuple[object, ...],
        named: dict[str, object],
        entries: Callable[[object], object],
    ) -> object:
        options = {key: lowered(value, entries) for key, value in named.items()}
        return self.original(*(lowered(value, entries) for value in arguments), **options)

    def _by_linearity(self, arguments: tuple[object, ...], named: dict[str, object]) -> object:
        symbols = {x.key: x for x in _symbols_in([*arguments, *named.values()])}

        def at(values: np.ndarray) -> object:
            given = dict(zip(symbols, values, strict=True))
            fill = np.vectorize(lambda x: given[x.key] if isinstance(x, Scalar) else x, [float])
            return self._on_floats(
                arguments, named, lambda x: fill(objects(x))[()] if has_symbols(x) else floats(x)
            )

        def dense(value: object) -> np.ndarray:
            return to_dense(value) if sp.issparse(value) else np.asarray(value)

        trial = np.random.default_rng(0).uniform(-2, 2, len(symbols))
        try:
            sample, offset = at(trial), dense(at(0 * trial))
            slopes = np.stack([dense(at(unit)) - offset for unit in np.eye(len(trial))], axis=-1)
            miss = np.abs(offset + slopes @ trial - dense(sample))
            is_linear = (miss <= 1e-9 * (np.abs(offset) + np.abs(slopes).sum(axis=-1))).all()
        except np.linalg.LinAlgError:
            is_linear = False
        if not is_linear:
            raise self._refusal("is recorded only where it is linear in the traced values")
        result = array(offset) + slopes @ array(list(symbols.values()))
        return SparseSymbols.of(sample).like(result) if sp.issparse(sample) else result

    def _refusal(self, reason: str) -> Untraceable:
        name = getattr(self.original, "__name__", type(self.original).__name__)
        return Untraceable(f"{name} {reason}; {NO_FORMULA}")

    def __getattr__(self, name: str) -> object:
        # NumPy reads `dtype` of whatever it is given as a type, such as the stand-in of `float`.
        if name == "dtype" and isinstance(self.original, type):
            return np.dtype(self.original)
        value = getattr(self.original, name)
        return LibraryCall(value) if callable(value) else lifted(value)

    def __getitem__(self, key: object) -> object:
        """For np.r_ and np.c_."""
        return lifted(self.original[key])  # type: ignore[index]

    def __eq__(self, other: object) -> bool:
        return bool(self.original == lowered(other))

    def __hash__(self) -> int:
        return hash(self.original)

    def __or__(self, other: object) -> UnionType:
        return self.original | lowered(other)  # type: ignore[operator]

    __ror__ = __or__


def _as_object_type(value: object) -> object:
    """Where a call with symbols asks for the type float, it must get objects."""
    kind = value.original if isinstance(value, LibraryCall) else value
    if isinstance(kind, str):
        return object if kind in ("float", "float64", "double", "f8", "d") else value
    is_float = kind is float or kind is np.float64 or kind is np.dtype(float)
    return object if is_float else value


def is_instance(value: object, kinds: object) -> bool:
    """Python's `isinstance`, with each traced value taken for what it stands for."""
    if isinstance(value, Scalar):
        value = np.float64(0)
    elif isinstance(value, SparseSymbols):
        value = value.to_scipy(np.zeros(len(value.data)))
    return isinstance(value, lowered(kinds))  # type: ignore[arg-type]
