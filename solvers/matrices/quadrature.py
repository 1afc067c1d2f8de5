"""A rational approximation of the sign function, with its poles on the imaginary axis."""

import numpy as np

# Each side of the polygon is sampled at so many points, several for each node that it needs.
SAMPLES = 32
BISECTIONS = 80


def sign_quadrature(
    edge: np.ndarray, level: float, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Nodes ω > 0 and weights w with sign(z)/2 ≈ Σ w Re (z − iω)⁻¹, or None if over `most` of them.

    Re is the mean of a term and that of −ω. The error is about `level` in the polygon whose upper
    corners are `edge`, in the left half-plane, and in its mirror image. For the Blaschke product
    φ(z) = Π (σ + z)/(σ − z), the sum is φ/(1 + φ) − ½. The σ come in conjugate pairs, and mirror
    the Leja points of the edge. Since |φ| = 1 on the axis, the nodes are where its phase is π.
    No side of the polygon may be much longer than its distance from the axis.
    """
    along = np.linspace(0, len(edge) - 1, SAMPLES * len(edge))
    points = np.interp(along, np.arange(len(edge)), edge)
    sizes = np.ones(len(points))
    shifts: list[complex] = []
    while sizes.max() > level:
        if len(shifts) >= most:
            return None
        shifts.append(-points[sizes.argmax()].conjugate())
        for shift in (shifts[-1], shifts[-1].conjugate()):
            sizes *= np.abs((shift + points) / (shift - points))
    pairs = np.r_[shifts, np.conj(shifts)][:, None]
    phases = np.pi * (np.arange(len(shifts)) + 0.5)
    low = np.full(len(shifts), pairs.real.min() / (4 * len(pairs)))
    high = np.full(len(shifts), np.abs(pairs).max() * 4 * len(pairs))
    for _ in range(BISECTIONS):
        nodes = np.sqrt(low * high)
        is_below = np.arctan((nodes - pairs.imag) / pairs.real).sum(axis=0) < phases
        low, high = np.where(is_below, nodes, low), np.where(is_below, high, nodes)
    return nodes, 1 / (pairs.real / np.abs(pairs - 1j * nodes) ** 2).sum(axis=0)
