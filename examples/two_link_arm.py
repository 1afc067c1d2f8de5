"""A two-link arm draws a circle, with lossy encoders, late and limited torques and a wrong load."""

import numpy as np

import sdre

UPPER, FORE, ELBOW_MASS, GRAVITY = 0.5, 0.4, 2.0, 9.81
CENTRE, RADIUS = np.array([0.5, 0.2]), 0.15


class Arm(sdre.Model):
    """M(q) q″ + c(q, q′) + g(q) = τ, for massless links with a mass at the elbow and at the tip."""

    Q, R = np.diag([4000.0, 4000, 20, 20]), np.diag([0.02, 0.1])
    state_names = ("shoulder (rad)", "elbow (rad)", "shoulder (rad/s)", "elbow (rad/s)")
    input_names = ("shoulder (N m)", "elbow (N m)")

    def __init__(self, payload: float) -> None:
        self.payload = payload

    def inverse_mass(self, y: np.ndarray) -> np.ndarray:
        fore, coupling = self.payload * FORE**2, self.payload * UPPER * FORE * np.cos(y[1])
        whole = (ELBOW_MASS + self.payload) * UPPER**2 + fore + 2 * coupling
        mixed = fore + coupling
        return np.array([[fore, -mixed], [-mixed, whole]]) / (whole * fore - mixed**2)

    def B(self, y: np.ndarray) -> np.ndarray:
        return np.vstack([np.zeros((2, 2)), self.inverse_mass(y)])

    def f(self, y: np.ndarray) -> np.ndarray:
        shoulder, elbow, v, w = y
        swing = self.payload * UPPER * FORE * np.sin(elbow)
        outer = GRAVITY * self.payload * FORE * np.cos(shoulder + elbow)
        inner = GRAVITY * (ELBOW_MASS + self.payload) * UPPER * np.cos(shoulder)
        torques = [swing * w * (2 * v + w) - inner - outer, -swing * v**2 - outer]
        return np.concatenate([[v, w], self.inverse_mass(y) @ torques])


def towards(angle: float | np.ndarray) -> np.ndarray:
    """The unit vector at this angle in the vertical plane."""
    return np.array([np.cos(angle), np.sin(angle)])


def joints(tip: np.ndarray, velocity: np.ndarray) -> list[float]:
    """The state in which the tip has this place and velocity."""
    elbow = np.arccos((tip @ tip - UPPER**2 - FORE**2) / (2 * UPPER * FORE))
    bend = np.arctan2(FORE * np.sin(elbow), UPPER + FORE * np.cos(elbow))
    shoulder = np.arctan2(tip[1], tip[0]) - bend
    fore = FORE * towards(shoulder + elbow)
    rates = np.linalg.solve([[-tip[1], -fore[1]], [tip[0], fore[0]]], velocity)
    return [shoulder, elbow, *rates]


def circle(t: float) -> list[float]:
    velocity = np.pi * RADIUS * towards(np.pi * (t + 0.5))
    return joints(CENTRE + RADIUS * towards(np.pi * t), velocity)


start, angles = joints(CENTRE, np.zeros(2)), np.eye(2, 4)
run = sdre.simulate(
    Arm(payload=1.0),
    y0=start,
    t_final=2.5,
    plant=Arm(payload=1.5),
    set_point=circle,
    sample_period=0.005,
    observer=sdre.Observer(
        angles, W=np.diag([0, 0, 10, 10]), V="noise", y0=start, noise=1e-4, dropout=0.1
    ),
    integral=sdre.Integral(angles, weight=4e5),
    discrete=True,
    delay=0.01,
    limits=[[-30, 30], [-12, 12]],
    rate_limits=600,
    rtol=1e-5,
    samples=251,
    uncontrolled=False,
)

if __name__ == "__main__":
    tip = UPPER * towards(run.y[0]) + FORE * towards(run.y[0] + run.y[1])
    misses = np.linalg.norm(tip.T - CENTRE - RADIUS * towards(np.pi * run.t).T, axis=1)
    miss = misses[run.t > 1.5].max()
    print(f"After 1.5 s the tip is within {1000 * miss:.1f} mm of its place on the circle")
    run.plot().savefig("two_link_arm.png")
