"""A stirred reactor is held at an unstable 350 K from its thermometer alone, despite a hot feed."""

import numpy as np

import sdre

# Per minute. The input is the coolant's temperature, in K.
DILUTION, COOLING, HEAT, FEED = 1.0, 2.09, 209.0, 350.0


def f(y: np.ndarray) -> list:
    concentration, temperature = y
    reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
    return [
        DILUTION * (1 - concentration) - reaction,
        DILUTION * (FEED - temperature) + HEAT * reaction - COOLING * temperature,
    ]


model = sdre.NonlinearModel(f, B=[0, COOLING], Q=np.diag([100.0, 1.0]), R=0.1, vectorized=True)
model.state_names = ["concentration (mol/l)", "temperature (K)"]
model.input_names = ["coolant (K)"]

run = sdre.simulate(
    model,
    y0=[0.6, 342],
    t_final=10,
    set_point=[None, 350],  # The concentration is whatever goes with 350 K.
    observer=sdre.Observer(C=[0, 1], W=np.diag([0.01, 10]), V=0.01, y0=[0.5, 342]),
    integral=sdre.Integral(C=[0, 1], weight=10),
    limits={"low": 270, "high": 330},
    disturbance=lambda t: [0, DILUTION * 10 * (t > 5)],  # The feed gets 10 K hotter.
    rtol=1e-6,
    samples=201,
    uncontrolled=False,
)

if __name__ == "__main__":
    print(f"{run.y[1, -1]:.3f} K at the end, with the coolant at {run.u[0, -1]:.1f} K")
    run.plot().savefig("reactor.png")
