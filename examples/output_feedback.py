"""Five sensors and three actuators stabilise y′ = νy_xx − y_x + 12y − y³ on a rod of length 1."""

import numpy as np
import scipy.sparse as sp

import sdre

n = 60
h = 1 / (n + 1)
x = h * np.arange(1, n + 1)


def bumps(centres: np.ndarray, width: float) -> np.ndarray:
    """One row for each centre, which sums to 1."""
    rows = np.exp(-(((x - centres[:, None]) / width) ** 2))
    return rows / rows.sum(axis=1, keepdims=True)


sensors = bumps(np.linspace(0.1, 0.9, 5), 0.03)
diffusion, wind = 0.15 / h**2, 1 / (2 * h)
stencil = [diffusion + wind, 12 - 2 * diffusion, diffusion - wind]


class Rod(sdre.Model):
    B, Q, R = bumps(np.array([0.25, 0.5, 0.75]), 0.08).T / h, h, 0.05
    linear = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(n, n), format="csr")

    def __init__(self) -> None:
        self.plot_layout = {"kind": "line", "extent": [x[0], x[-1]]}

    def A(self, y: np.ndarray) -> sp.csr_array:
        return self.linear - sp.diags_array(y**2)


run = sdre.simulate(
    Rod(),
    y0=2 * np.sin(np.pi * x) + np.sin(3 * np.pi * x),
    t_final=1,
    observer=sdre.Observer(C=sensors, W=1, V=1e-3),  # The estimate starts from 0.
    rtol=1e-4,
    samples=51,
)

if __name__ == "__main__":
    error = np.abs(run.estimate - run.y)[:, -1].max()
    print(f"At the end, |y| ≤ {np.abs(run.y[:, -1]).max():.1e} and the estimate is {error:.1e} off")
    run.plot().savefig("output_feedback.png")
