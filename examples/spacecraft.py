"""A spacecraft turns through 120° on limited torque, with an inertia that is not the model's."""

import numpy as np

import sdre


def cross(v: np.ndarray) -> np.ndarray:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


class Spacecraft(sdre.Model):
    """The attitude as modified Rodrigues parameters σ = axis · tan(angle / 4), then the rates ω."""

    Q, R = np.diag([20.0] * 3 + [100.0] * 3), 1.0
    state_names = ("σ₁", "σ₂", "σ₃", "ω₁", "ω₂", "ω₃")
    input_names = ("τ₁ (N m)", "τ₂ (N m)", "τ₃ (N m)")

    def __init__(self, inertia: np.ndarray) -> None:
        self.inertia, self.inverse = inertia, np.linalg.inv(inertia)
        self.B = np.vstack([np.zeros((3, 3)), self.inverse])
        self.plot_layout = {"kind": "states", "groups": {"σ": [0, 1, 2], "ω (rad/s)": [3, 4, 5]}}

    def A(self, y: np.ndarray) -> np.ndarray:
        sigma, omega = y[:3], y[3:]
        A = np.zeros((6, 6))
        A[:3, 3:] = (1 - sigma @ sigma) / 4 * np.eye(3) + (
            cross(sigma) + np.outer(sigma, sigma)
        ) / 2
        A[3:, 3:] = self.inverse @ cross(self.inertia @ omega)
        return A


nominal = Spacecraft(np.diag([20.0, 17.0, 15.0]))
actual = Spacecraft(np.array([[26.0, 1.2, 0.9], [1.2, 14.0, 1.4], [0.9, 1.4, 19.0]]))
y0 = [*np.tan(np.radians(120) / 4) * np.array([2, -1, 2]) / 3, 0, 0, 0]

run = sdre.simulate(nominal, y0, 60, plant=actual, limits=0.5, rtol=1e-5, uncontrolled=False)

if __name__ == "__main__":
    print(f"{np.degrees(4 * np.arctan(np.linalg.norm(run.y[:3, -1]))):.3f}° off after 60 s")
    run.plot().savefig("spacecraft.png")
