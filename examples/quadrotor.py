"""A quadrotor takes off, and follows a figure of eight at a height of one metre."""

import numpy as np
from numpy import cos, sin

import sdre

GRAVITY, MASS, INERTIA = 9.81, 1.0, np.array([0.01, 0.01, 0.02])
PACE = 2 * np.pi / 8  # One lap takes 8 s.


def f(y: np.ndarray) -> list:
    """The state is position, velocity, roll, pitch, yaw and the body's rates."""
    (roll, pitch, _), (p, q, r), (Jx, Jy, Jz) = y[6:9], y[9:], INERTIA
    turn = (q * sin(roll) + r * cos(roll)) / cos(pitch)
    angles = [p + turn * sin(pitch), q * cos(roll) - r * sin(roll), turn]
    spin = [(Jy - Jz) / Jx * q * r, (Jz - Jx) / Jy * p * r, (Jx - Jy) / Jz * p * q]
    # The thrust that carries the weight is part of f, so that f(0) = 0.
    return [*y[3:6], *(GRAVITY * (thrust_axis(y).T - [0, 0, 1]).T), *angles, *spin]


def thrust_axis(y: np.ndarray) -> np.ndarray:
    roll, pitch, yaw = y[6:9]
    forward, left = cos(roll) * sin(pitch), -sin(roll)
    ahead, aside = forward * cos(yaw) - left * sin(yaw), forward * sin(yaw) + left * cos(yaw)
    return np.array([ahead, aside, cos(roll) * cos(pitch)])


def B(y: np.ndarray) -> np.ndarray:
    """The inputs are the thrust beyond the weight, and three torques."""
    B = np.zeros((12, 4))
    B[3:6, 0], B[9:, 1:] = thrust_axis(y) / MASS, np.diag(1 / INERTIA)
    return B


def figure_of_eight(t: float) -> np.ndarray:
    """The whole state along the path: its acceleration fixes the tilt, and its jerk the rates."""
    pace = PACE * np.array([1, 2])
    place, speed, (ax, ay), (jx, jy) = (
        [2, 1] * pace**k * sin(pace * t + k * np.pi / 2) for k in range(4)
    )
    upright = np.hypot(ax, GRAVITY)
    roll, pitch = -np.arctan(ay / upright), np.arctan(ax / GRAVITY)
    roll_rate = (ay * ax * jx / upright - jy * upright) / (upright**2 + ay**2)
    pitch_rate = GRAVITY * jx / upright**2
    rates = [roll_rate, pitch_rate * cos(roll), -pitch_rate * sin(roll)]
    return np.array([*place, 1, *speed, 0, roll, pitch, 0, *rates])


Q = np.diag(np.repeat([10.0, 1, 5, 0.1], 3))
model = sdre.NonlinearModel(f, B, Q, R=np.diag([0.5, 50, 50, 50]), vectorized=True)
model.state_names = ["x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "p", "q", "r"]
model.input_names = ["extra thrust", "roll torque", "pitch torque", "yaw torque"]
groups = {"m": [0, 1, 2], "m/s": [3, 4, 5], "rad": [6, 7, 8], "rad/s": [9, 10, 11]}
model.plot_layout = {"kind": "states", "groups": groups}

run = sdre.simulate(
    model, np.zeros(12), 8, set_point=figure_of_eight, rtol=1e-5, uncontrolled=False
)

if __name__ == "__main__":
    print(f"{np.linalg.norm(run.y[:3, -1] - run.reference[:3, -1]):.1e} m off after one lap")
    run.plot().savefig("quadrotor.png")
