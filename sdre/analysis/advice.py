"""Turn the measured structure into an answer: will this plant scale, and with which solver?"""

from typing import NamedTuple

import numpy as np

from sdre.analysis.coefficients import Coefficients

# Below this size every band and every rank is small, and says nothing of larger sizes.
TELLING_SIZE = 100
# A band or a rank pays off if it is at most this share of n, and at most the limit beside it.
BAND_SHARE, MOST_BANDWIDTH = 1 / 6, 64
RANK_SHARE, MOST_RANK = 1 / 8, 48
# A mesh in two dimensions has about five to ten entries a row.
MOST_ROW_ENTRIES = 12


class Finding(NamedTuple):
    """Whether a backend suits the equation, and why."""

    suits: bool
    reason: str


def advise(c: Coefficients, bandwidth: int, rank: int) -> tuple[str, str, dict[str, str]]:
    """Return the backend to scale with, the answer in words, and a finding for each backend."""
    # In order of preference.
    findings = {
        "matrix_free": _matrix_free(c),
        "tink": _tink(c, bandwidth),
        "hss": _hss(c, rank),
        "dissection": _dissection(c),
    }
    suitable = [name for name, finding in findings.items() if finding.suits]
    # On a mesh in two dimensions, bands and ranks that are low today grow like √n.
    if "dissection" in suitable and c.A.ranks.order >= np.sqrt(c.size) / 2:
        suitable = [name for name in suitable if name not in ("tink", "hss")]
    solver = suitable[0] if suitable else "dense"
    if c.size < TELLING_SIZE and solver != "matrix_free":
        verdict = (
            f"Too small to tell. At this size use dense; to see how the plant scales, analyse it "
            f"with {TELLING_SIZE} states or more."
        )
        return "dense", verdict, {}
    verdict = {
        "matrix_free": "Yes, with matrix_free, which applies X to the state without forming it.",
        "tink": f"Yes, with tink, as long as the bandwidth of X stays near {bandwidth}. A finer "
        "grid for a diffusion widens it: check at twice the size, and use hss if it grows.",
        "hss": f"Yes, with hss, as long as the rank of X stays near {rank}. Check at twice the "
        "size: it should grow by a few at most.",
        "dissection": "Probably, with dissection, if the graph of A has small separators, as a "
        "mesh in two dimensions has. Its cost grows faster than n, but far slower than n³.",
        "dense": "No: no structured backend suits it, and dense costs n³. If the states have a "
        "natural order in space, number them along it and analyse again.",
    }[solver]
    worded = {name: f"{'yes' if suits else 'no'}: {why}" for name, (suits, why) in findings.items()}
    return solver, verdict, worded


def _matrix_free(c: Coefficients) -> Finding:
    if c.F.bandwidth or not c.F.is_positive:
        return Finding(False, "F is not diagonal and positive")
    if not c.is_self_adjoint:
        return Finding(False, "AF is not symmetric")
    if not (_is_sparse(c.Q.array) and c.Q.is_semidefinite):
        return Finding(False, "Q is not sparse and positive semidefinite")
    if not (_is_sparse(c.A.array) or c.A.ranks.order <= _most_rank(c)):
        return Finding(False, "A is neither sparse nor of low rank, so each product costs n²")
    return Finding(True, "F is diagonal and AF is symmetric")


def _tink(c: Coefficients, bandwidth: int) -> Finding:
    widths = {"A": c.A.bandwidth, "F": c.F.bandwidth, "Q": c.Q.bandwidth, "X": bandwidth}
    return _within(widths, min(BAND_SHARE * c.size, MOST_BANDWIDTH), "bandwidth")


def _hss(c: Coefficients, rank: int) -> Finding:
    ranks = {"A": c.A.ranks.order, "F": c.F.ranks.order, "Q": c.Q.ranks.order, "X": rank}
    return _within(ranks, _most_rank(c), "off-diagonal rank")


def _dissection(c: Coefficients) -> Finding:
    if c.F.bandwidth or c.Q.bandwidth:
        return Finding(False, "F and Q are not both diagonal")
    if not _is_sparse(c.A.array):
        return Finding(False, "A is not sparse")
    return Finding(True, "A is sparse, and F and Q are diagonal")


def _within(measures: dict[str, int], limit: float, what: str) -> Finding:
    for name, measure in measures.items():
        if measure > limit:
            return Finding(False, f"{name} has {what} {measure}, too much to pay off")
    return Finding(True, f"X has {what} {measures['X']}")


def _most_rank(c: Coefficients) -> float:
    return min(RANK_SHARE * c.size, MOST_RANK)


def _is_sparse(M: np.ndarray) -> bool:
    # A small full matrix has few entries a row too.
    return bool(np.count_nonzero(M) <= len(M) * min(MOST_ROW_ENTRIES, len(M) / 4))
