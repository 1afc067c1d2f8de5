"""The mean M of a field's Jacobian on a segment, so that M (end − start) is the field's change."""

from typing import NamedTuple

import numpy as np

from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.increments import increments
from models.evaluation.derivatives.step_search import hidden_noise
from models.evaluation.derivatives.vector_field import VectorField
from solvers.matrices.operator import EPS, Matrix
from solvers.support.errors import PlantError

# How closely each row of M must reproduce the change, relative to the size of its terms.
ACCURACY = 1e-8
# Gauss rules on [0, 1], tried in turn before the segment is cut up.
RULES = [((x + 1) / 2, w / 2) for x, w in map(np.polynomial.legendre.leggauss, (4, 7, 12))]
# A rule that failed is skipped on segments as long. That length grows by this factor at each skip,
# so the rule is tried again after ten. Skipping saves about a quarter of the calls of f.
RETRY_GROWTH = 1.03
# A kink costs some sixty pieces; a wrong Jacobian would cost them without end.
MAX_PIECES = 1000
# A square root at the end of the segment needs pieces this short.
SHORTEST_PIECE = 2.0**-56
# A piece is kept this many steps long, or the differences would blur a kink.
STEPS_IN_PIECE = 2.0**10
# A kink is told from a sharp bend by so many halvings, which also part the knots of a table.
KINK_DEPTH = 12
# At that depth, the piece beside a kink misses by this factor less. A jump misses by this factor
# more than the slopes explain.
KINK_CONTRAST = 100.0


class SegmentMean(NamedTuple):
    """The means of the Jacobian and of its sizes, each row's miss, and the field at both ends."""

    M: Matrix
    sizes: Matrix
    miss: np.ndarray
    ends: np.ndarray


class MeanJacobian:
    """Gauss quadrature, refined until it reproduces the change in every row.

    Quadrature converges slowly across kinks, of which a table has many. Once a field has shown
    one, the rows that quadrature misses are taken from `increments` instead.
    """

    def __init__(self, differences: CentralDifferences | None) -> None:
        """Without `differences`, each field must bring its exact Jacobian."""
        self._differences = differences
        self._noise: np.ndarray | float = 0.0
        self._has_kinks = False
        # For each rule, the length in steps above which it is expected to fail.
        self._fails_at = [np.inf] * len(RULES)

    def __call__(self, field: VectorField, start: np.ndarray, end: np.ndarray) -> Matrix:
        try:
            return self._refined(field, start, end)
        except PlantError:
            if self._differences is None:
                raise
        # The model is blamed only if steps measured on this very segment fail too.
        self._differences.forget()
        return self._refined(field, start, end)

    def _refined(self, field: VectorField, start: np.ndarray, end: np.ndarray) -> Matrix:
        span, last = np.abs(end - start), len(RULES) - 1
        length = self._length_in_steps(span)
        first = next((k for k in range(last) if not length > self._fails_at[k]), last)
        for rule in range(first):
            self._fails_at[rule] *= RETRY_GROWTH
        for rule in range(first, last + 1):
            piece = self._quadrature(field, start, end, rule, None)
            allowed = self._allowed(piece, field, start, end)
            if (piece.miss <= allowed).all():
                return piece.M
            if (
                rule == last
                and not self._has_kinks
                and self._finds_kink(piece, allowed, field, start, end)
            ):
                self._has_kinks, self._fails_at = True, [np.inf] * len(RULES)
            if self._has_kinks:
                M = self._across_kinks(piece, allowed, field, start, end, rule == last)
                if M is not None:
                    return M
            self._fails_at[rule] = self._length_in_steps(span) / RETRY_GROWTH**10
        if self._differences is None and not np.any(self._noise):
            self._noise = hidden_noise(field, start)
            allowed = self._allowed(piece, field, start, end)
            if (piece.miss <= allowed).all():
                return piece.M
        pieces = 1

        def by_halves(left: np.ndarray, right: np.ndarray, share: float) -> Matrix:
            nonlocal pieces
            pieces += 2
            if pieces > MAX_PIECES or share < SHORTEST_PIECE:
                raise _not_reproduced(piece.miss, allowed, span.max())
            middle, means, shrink = (left + right) / 2, [], self._shrink(span, share)
            for low, high in ((left, middle), (middle, right)):
                M, _, miss, _ = self._quadrature(field, low, high, 0, shrink)
                means.append(M if (miss <= allowed).all() else by_halves(low, high, share / 2))
            return (means[0] + means[1]) / 2

        return by_halves(start, end, 0.5)

    def _finds_kink(
        self,
        whole: SegmentMean,
        allowed: np.ndarray,
        field: VectorField,
        left: np.ndarray,
        right: np.ndarray,
    ) -> bool:
        """Whether the worst row's miss comes from a point at which the field is continuous."""
        if self._differences is None or not np.isfinite(whole.miss).all():
            return False
        row, span = int(np.argmax(whole.miss - allowed)), np.abs(right - left)
        for share in 0.5 ** np.arange(1, KINK_DEPTH + 1):
            middle, shrink = (left + right) / 2, self._shrink(span, share)
            halves = (left, middle), (middle, right)
            misses = [self._quadrature(field, a, b, 0, shrink).miss[row] for a, b in halves]
            if not max(misses) > allowed[row]:
                return False
            left, right = halves[int(np.argmax(misses))]
        slopes = (whole.sizes @ span)[row] * share
        return bool(KINK_CONTRAST * min(misses) < max(misses) < KINK_CONTRAST * slopes)

    def _across_kinks(
        self,
        piece: SegmentMean,
        allowed: np.ndarray,
        field: VectorField,
        start: np.ndarray,
        end: np.ndarray,
        is_last_rule: bool,
    ) -> Matrix | None:
        """The quadrature, with secants for its faulty entries; None if a row still misses.

        A secant that does not depend on the order of the moves is the exact mean. The others serve
        only where the best rule has failed.
        """
        assert self._differences is not None
        pattern = self._differences.pattern
        rows, moves = pattern.rows, (end - start)[pattern.columns]
        rising, falling = increments(field, start, end, pattern)
        changes, slack = (rising + falling) / 2, allowed[rows] / (2 * np.bincount(rows)[rows])
        values = piece.M.flatten() if pattern.nonzeros is None else np.array(piece.M.data)
        is_faulty = (np.abs(changes - values * moves) > slack) & (moves != 0)
        misses = piece.miss > allowed
        for is_usable in (np.abs(rising - falling) <= slack, True)[: 1 + is_last_rule]:
            np.divide(changes, moves, out=values, where=is_faulty & is_usable & misses[rows])
            miss = pattern.row_sums(values * moves) - (piece.ends[1] - piece.ends[0])
            misses = ~(np.abs(miss) <= allowed)
            if not misses.any():
                return pattern.matrix(values)
        return None

    def _shrink(self, span: np.ndarray, share: float) -> float:
        """The factor for the steps on a piece that is this share of the segment."""
        length = share * max(self._length_in_steps(span), 1)
        return min(1.0, 2.0 ** np.floor(np.log2(length / STEPS_IN_PIECE)))

    def _quadrature(
        self,
        field: VectorField,
        left: np.ndarray,
        right: np.ndarray,
        rule: int,
        shrink: float | None,
    ) -> SegmentMean:
        (nodes, weights), differences = RULES[rule], self._differences
        span, ends = right - left, np.array([left, right])
        points = left + nodes[:, None] * span
        if differences is None:
            assert field.jacobian is not None
            terms = [weight * field.jacobian(y) for weight, y in zip(weights, points, strict=True)]
            M, sizes = sum(terms[1:], terms[0]), sum(map(abs, terms[1:]), abs(terms[0]))
            rates = np.array([field.checked(y) for y in ends])
            return SegmentMean(M, sizes, np.abs(M @ span - (rates[1] - rates[0])), rates)
        if shrink is None:
            values, sizes, rates = differences.checked(field, points, weights, ends)
        else:
            values, sizes, rates = differences.unchecked(field, points, weights, ends, shrink)
        M = differences.pattern.matrix(values)
        miss = np.abs(M @ span - (rates[1] - rates[0]))
        if not np.isfinite(miss).all():
            probed = np.vstack([ends, points])
            if not span.any() or not np.isfinite(field.at(probed)).all():
                raise differences.fault_near(field, probed)
            # Only the steps leave the domain, and they get shorter with the pieces.
            sizes, miss = np.where(np.isfinite(sizes), sizes, 0.0), np.full(len(span), np.inf)
        return SegmentMean(M, differences.pattern.matrix(sizes), miss, rates)

    def _allowed(
        self, piece: SegmentMean, field: VectorField, start: np.ndarray, end: np.ndarray
    ) -> np.ndarray:
        """The error allowed in each row: ACCURACY, plus the rounding that differences magnify."""
        span, sizes = np.abs(end - start), piece.sizes
        terms = sizes @ (np.abs(start) + span) + np.abs(piece.ends[0]) + field.magnitude
        noise = self._noise if self._differences is None else self._differences.noise
        rounding = 10 * (EPS * terms + noise)
        return ACCURACY * (sizes @ span) + rounding * (1 + min(self._length_in_steps(span), 1e7))

    def _length_in_steps(self, span: np.ndarray) -> float:
        if self._differences is None or not self._differences.finest[0]:
            return 0.0
        return float((span / self._differences.finest).max())


def _not_reproduced(miss: np.ndarray, allowed: np.ndarray, distance: float) -> PlantError:
    row = int(np.argmax(miss > allowed))
    return PlantError(
        f"the derived A(y) does not reproduce f: row {row} of A(y) y is off by {miss[row]:.2g}, "
        f"at a distance of {distance:.2g} from the target. Unless the state or its estimate has "
        "diverged, check that f is continuous, that `sparsity` covers every entry of its Jacobian, "
        "and that `jacobian`, if given, is exact"
    )
