"""Hierarchically semiseparable (HSS) matrices: the public class, which validates its input."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from solvers.matrices.banded import BandedMatrix
from solvers.matrices.convert import as_matrix
from solvers.matrices.hss import arithmetic
from solvers.matrices.hss.compress import compress
from solvers.matrices.hss.from_entries import from_entries
from solvers.matrices.hss.from_products import from_products
from solvers.matrices.hss.node import (
    Node,
    as_root,
    even_partition,
    multiply_block,
    row_basis,
    transpose,
)
from solvers.matrices.hss.ulv import ULV, is_positive_definite
from solvers.matrices.low_rank import Factors
from solvers.matrices.operator import Matrix, MatrixLike, Operator, is_real
from solvers.support.arguments import as_array, check_count, check_tolerance
from solvers.support.errors import InputError

LEAF_SIZE = 128
TOL = 1e-12
# The tolerance of a conversion that should lose nothing but rounding.
LOSSLESS_TOL = 1e-14


class HSSMatrix(Operator):
    """A real square matrix whose off-diagonal blocks have low rank and nested bases.

    With HSS rank r, storage and products take O(nr) and a factorisation O(nr²). It is a SciPy
    `LinearOperator`, and is never changed once built. Sums, products and multiples of HSS
    matrices are exact HSS matrices whose ranks add up; `compress` brings them down again.

    Build one with a `from_` method. There, `tol` bounds the error relative to the matrix in the
    Frobenius norm, `leaf_size` is the largest dense diagonal block, and an off-diagonal block of
    rank above `max_rank` raises a `numpy.linalg.LinAlgError`.

    Attributes
    ----------
    shape : tuple of two ints
        (n, n).
    rank : int
        The HSS rank r.
    nbytes : int
        The memory that it takes.

    Examples
    --------
    >>> import numpy as np
    >>> import sdre
    >>> x = np.linspace(0, 10, 400)
    >>> K = 1 / (1 + (x[:, None] - x) ** 2)
    >>> H = sdre.HSSMatrix.from_dense(K, tol=1e-10).add_diagonal(1.0)
    >>> H.rank < 40, np.allclose(H @ H.solve(x), x)
    (True, True)
    """

    def __init__(self, _root: Node) -> None:
        if not isinstance(_root, Node):
            raise InputError("build an HSSMatrix with from_dense, from_sparse or from_products")
        super().__init__(_root.size)
        self.root = _root

    @classmethod
    def from_dense(
        cls,
        matrix: MatrixLike,
        *,
        tol: float = TOL,
        leaf_size: int = LEAF_SIZE,
        max_rank: int | None = None,
    ) -> "HSSMatrix":
        """Compress an array in O(n²r), or a sparse or band matrix without making it dense.

        Parameters
        ----------
        matrix : array_like or sparse matrix, shape (n, n)
            The entries.
        tol : float, optional
            The error allowed, relative to the matrix in the Frobenius norm.
        leaf_size : int, optional
            The size of the largest dense diagonal block.
        max_rank : int, optional
            The highest rank allowed in an off-diagonal block. By default there is no limit.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        numpy.linalg.LinAlgError
            If a block needs a rank above `max_rank`.
        InputError
            If an argument is malformed.
        """
        _check_options(tol, leaf_size, max_rank)
        matrix = as_matrix(matrix, "matrix")
        if isinstance(matrix, BandedMatrix):
            matrix = matrix.tocsr()
        if isinstance(matrix, LinearOperator):
            raise InputError("matrix is an operator without entries; use HSSMatrix.from_products")
        return cls(from_entries(matrix, leaf_size, tol, max_rank))

    from_sparse = from_dense

    @classmethod
    def from_banded(
        cls, bands: ArrayLike, lower: int, upper: int, *, leaf_size: int = LEAF_SIZE
    ) -> "HSSMatrix":
        """From the layout of `scipy.linalg.solve_banded`: (i, j) is ``bands[upper + i - j, j]``.

        Parameters
        ----------
        bands : array_like, shape (lower + upper + 1, n)
            The diagonals, the highest first.
        lower, upper : int
            The numbers of diagonals below and above the main one.
        leaf_size : int, optional
            The size of the largest dense diagonal block.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        InputError
            If an argument is malformed.
        """
        check_count("lower", lower, 0)
        check_count("upper", upper, 0)
        bands = as_array(bands, "bands")
        if bands.ndim != 2 or len(bands) != lower + upper + 1:
            raise InputError(f"bands must have {lower + upper + 1} rows, not shape {bands.shape}")
        offsets = np.arange(upper, -lower - 1, -1)
        matrix = sp.dia_array((bands, offsets), shape=(bands.shape[1],) * 2)
        return cls.from_sparse(matrix, tol=LOSSLESS_TOL, leaf_size=leaf_size)

    @classmethod
    def from_low_rank(
        cls, U: ArrayLike, V: ArrayLike, *, diagonal: ArrayLike = 0.0, leaf_size: int = LEAF_SIZE
    ) -> "HSSMatrix":
        """diag(`diagonal`) + U Vᵀ, exactly.

        Parameters
        ----------
        U, V : array_like, shape (n, k)
            The factors. A vector is one column.
        diagonal : float or array_like of shape (n,), optional
            The diagonal term.
        leaf_size : int, optional
            The size of the largest dense diagonal block.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        InputError
            If an argument is malformed.
        """
        size = len(np.atleast_1d(as_array(U, "U")))
        zero = cls.from_sparse(sp.csr_array((size, size)), leaf_size=leaf_size)
        return zero.add_low_rank(U, V).add_diagonal(diagonal)

    @classmethod
    def from_products(
        cls,
        operator: MatrixLike,
        *,
        tol: float = TOL,
        leaf_size: int = LEAF_SIZE,
        max_rank: int | None = None,
        seed: int = 0,
    ) -> "HSSMatrix":
        """Compress a `LinearOperator` from O(leaf_size + r) products with it and its transpose.

        Parameters
        ----------
        operator : LinearOperator, shape (n, n)
            It must have products with its transpose too.
        tol : float, optional
            The error allowed, relative to the matrix in the Frobenius norm.
        leaf_size : int, optional
            The size of the largest dense diagonal block.
        max_rank : int, optional
            The highest rank allowed in an off-diagonal block. By default there is no limit.
        seed : int, optional
            Seeds the random vectors that it is applied to.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        numpy.linalg.LinAlgError
            If a block needs a rank above `max_rank`.
        InputError
            If an argument is malformed.
        """
        _check_options(tol, leaf_size, max_rank)
        check_count("seed", seed, 0)
        operator = as_matrix(operator, "operator")
        partition = even_partition(operator.shape[0], leaf_size)
        return cls(from_products(operator, partition, tol=tol, max_rank=max_rank, seed=seed))

    @classmethod
    def block_diag(cls, first: "HSSMatrix", second: "HSSMatrix") -> "HSSMatrix":
        """[[first, 0], [0, second]].

        Parameters
        ----------
        first, second : HSSMatrix
            The diagonal blocks, of sizes n₁ and n₂.

        Returns
        -------
        HSSMatrix
            Of size n₁ + n₂.

        Raises
        ------
        InputError
            If a block is not an HSS matrix.
        """
        if not (isinstance(first, HSSMatrix) and isinstance(second, HSSMatrix)):
            raise InputError("block_diag joins two HSS matrices; convert with from_dense first")
        return cls(arithmetic.join(first.root, second.root))

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix is stored as a symmetric one."""
        return self.root.symmetric

    @property
    def rank(self) -> int:
        """The HSS rank: the most columns in any basis."""
        return max(max(node.U.shape[1], node.V.shape[1]) for node in self.root.walk())

    @property
    def nbytes(self) -> int:
        """The memory that the generators take."""
        arrays = {id(a): a for node in self.root.walk() for a in (node.D, node.U, node.V)}
        return sum(array.nbytes for array in arrays.values())

    def toarray(self) -> np.ndarray:
        """The matrix written out, in O(n²) memory.

        Returns
        -------
        ndarray, shape (n, n)
            A new array.
        """
        return super().toarray() if self.root.children else self.root.D.copy()

    def split(self) -> tuple["HSSMatrix", "HSSMatrix", Factors, Factors]:
        """The two diagonal blocks, then the upper and lower blocks as pairs (U, V) of U Vᵀ.

        Returns
        -------
        first, second : HSSMatrix
            The diagonal blocks.
        upper, lower : tuple of ndarray
            The factors (U, V) of the off-diagonal blocks.

        Raises
        ------
        InputError
            If the matrix is 1 × 1.
        """
        root = self.root
        if not root.children:
            if root.size == 1:
                raise InputError("a 1 × 1 matrix cannot be split")
            return self.from_dense(root.D, tol=LOSSLESS_TOL, leaf_size=root.size - 1).split()
        (first, top, left), (second, bottom, right) = root.halves()

        def factors(rows: Node, coupling: np.ndarray, columns: Node) -> Factors:
            identity = np.eye(coupling.shape[1])
            return row_basis(rows, coupling), row_basis(transpose(columns), identity)

        upper = factors(first, root.D[top, right], second)
        lower = factors(second, root.D[bottom, left], first)
        return HSSMatrix(as_root(first)), HSSMatrix(as_root(second)), upper, lower

    def compress(self, tol: float = TOL) -> "HSSMatrix":
        """The matrix with the ranks it needs for a relative error `tol` in the Frobenius norm.

        Parameters
        ----------
        tol : float, optional
            The error allowed.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        InputError
            If `tol` is out of range.
        """
        check_tolerance("tol", tol)
        return HSSMatrix(compress(self.root, relative=tol))

    def add_diagonal(self, values: ArrayLike) -> "HSSMatrix":
        """M + diag(values); a scalar is a shift.

        Parameters
        ----------
        values : float or array_like of shape (n,)
            What is added to the diagonal.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        InputError
            If `values` has another shape.
        """
        values = as_array(values, "the diagonal")
        if values.shape not in ((), self.shape[:1]):
            raise InputError(f"the diagonal must have {self.shape[0]} entries, not {values.shape}")
        return HSSMatrix(arithmetic.add_diagonal(self.root, np.broadcast_to(values, self.shape[0])))

    def diagonal(self) -> np.ndarray:
        """The entries on the diagonal.

        Returns
        -------
        ndarray, shape (n,)
            A new array.
        """
        return np.concatenate([node.D.diagonal() for node in self.root.walk() if not node.children])

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "HSSMatrix":
        """diag(left) M diag(right), exactly."""
        return HSSMatrix(arithmetic.scale_sides(self.root, left, right))

    def __setstate__(self, state: dict[str, object]) -> None:
        # Version 0.1 stored the tree under another name.
        super().__setstate__({"root" if key == "_root" else key: v for key, v in state.items()})

    def add_low_rank(self, U: ArrayLike, V: ArrayLike) -> "HSSMatrix":
        """M + U Vᵀ.

        Parameters
        ----------
        U, V : array_like, shape (n, k)
            The factors. A vector is one column.

        Returns
        -------
        HSSMatrix
            Of shape (n, n).

        Raises
        ------
        InputError
            If a factor has another shape.
        """
        U, V = as_array(U, "U"), as_array(V, "V")
        U, V = (a[:, None] if a.ndim == 1 else a for a in (U, V))
        if U.ndim != 2 or U.shape != V.shape or len(U) != self.shape[0]:
            raise InputError(
                f"U and V must have {self.shape[0]} rows and equally many columns, but have "
                f"shapes {U.shape} and {V.shape}"
            )
        return HSSMatrix(arithmetic.add_low_rank(self.root, U, np.ones(U.shape[1]), V))

    def ulv(self) -> ULV:
        """Factorise once for each of M and Mᵀ; the result has ``solve(b, transpose=False)``.

        Returns
        -------
        ULV
            The factorisation, to keep for repeated solves.
        """
        return ULV(self.root)

    def solve(self, b: ArrayLike, *, transpose: bool = False) -> np.ndarray:
        """Solve Mx = b, or Mᵀx = b. For repeated solves, keep the result of `ulv`.

        Parameters
        ----------
        b : array_like, shape (n,) or (n, k)
            The right-hand sides.
        transpose : bool, optional
            Whether to solve with Mᵀ.

        Returns
        -------
        ndarray
            x, of the shape of b.

        Raises
        ------
        numpy.linalg.LinAlgError
            If M is singular to working precision.
        """
        return (self.T if transpose else self).ulv().solve(b)

    def is_positive_definite(self) -> bool:
        """Whether xᵀMx > 0 for every x ≠ 0.

        Returns
        -------
        bool
            True if the symmetric part of M is positive definite.
        """
        root = self.root
        return is_positive_definite(root if root.symmetric else arithmetic.symmetrise(root))

    def dot(self, other: MatrixLike) -> Matrix:
        if isinstance(other, HSSMatrix):
            return HSSMatrix(arithmetic.multiply(self.root, self._aligned(other)))
        if is_real(other):
            return HSSMatrix(arithmetic.scale(self.root, float(as_array(other, "the factor"))))
        return super().dot(other)

    def __add__(self, other: LinearOperator) -> LinearOperator:
        if isinstance(other, HSSMatrix):
            return HSSMatrix(arithmetic.add(self.root, self._aligned(other)))
        return super().__add__(other)

    def _aligned(self, other: "HSSMatrix") -> Node:
        if other.shape != self.shape:
            raise InputError(f"the shapes {self.shape} and {other.shape} do not match")
        partition = self.root.partition()
        if other.root.partition() == partition:
            return other.root
        return from_products(other, partition, tol=LOSSLESS_TOL)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return multiply_block(self.root, block)

    def _transpose(self) -> "HSSMatrix":
        return HSSMatrix(transpose(self.root))


def _check_options(tol: float, leaf_size: int, max_rank: int | None) -> None:
    check_tolerance("tol", tol)
    check_count("leaf_size", leaf_size)
    if max_rank is not None:
        check_count("max_rank", max_rank, 0)
