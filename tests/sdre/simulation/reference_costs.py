"""Compute the reference costs with NumPy and SciPy alone. Run this file to print them all.

Each plant has a symmetric matrix M and scalar weights, so its gain is M + √(M² + c). Lanczos
applies that root, and DOP853 integrates the loop together with its cost.
"""

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal


def root_times(multiply, c, vector):
    """√(M² + c) times a vector, in a Krylov space that grows until the answer stops changing."""
    length = np.linalg.norm(vector)
    basis, on, beside, last = (vector / length)[None], [], [], 0.0
    while True:
        image = multiply(basis[-1])
        on.append(basis[-1] @ image)
        for _ in range(2):
            image = image - (basis @ image) @ basis
        is_complete = np.linalg.norm(image) <= 1e-13 * (abs(on[0]) + c**0.5)
        if is_complete or len(on) % 6 == 0:
            values, vectors = eigh_tridiagonal(on, beside)
            answer = (vectors @ (np.sqrt(values**2 + c) * vectors[0])) @ basis
            if is_complete or np.linalg.norm(answer - last) <= 1e-12 * c**0.5:
                return length * answer
            last = answer
        beside.append(np.linalg.norm(image))
        basis = np.vstack([basis, image / beside[-1]])


def cost(rate, y0, t_final):
    """The integral of the running cost, for a function of y that gives y′ and that cost."""
    run = solve_ivp(
        lambda _, state: np.append(*rate(state[:-1])),
        (0, t_final),
        np.append(y0, 0.0),
        "DOP853",
        t_eval=[t_final],
        rtol=1e-10,
        atol=1e-12,
    )
    assert run.success
    return run.y[-1, -1]


def allen_cahn(n, half_length, dimensions, t_final, controlled):
    """y′ = σΔy + y − y³ + u with Neumann walls, at the cost Δxᵈ(‖y‖² + γ‖u‖²)."""
    sigma, gamma = 1e-3, 0.1
    x, step = np.linspace(-half_length, half_length, n, retstep=True)
    slope = sp.diags_array([-1 / step, 1 / step], offsets=[0, 1], shape=(n - 1, n))
    diffusion, y0 = -sigma * sp.csr_array(slope.T @ slope), np.sin(np.pi * x)
    if dimensions == 2:
        diffusion, y0 = sp.csr_array(sp.kronsum(diffusion, diffusion)), np.outer(y0, y0).ravel()

    def rate(y):
        def multiply(vector):
            return diffusion @ vector + (1 - y**2) * vector

        drift = multiply(y)
        u = -drift - root_times(multiply, 1 / gamma, y) if controlled else 0 * y
        return drift + u, step**dimensions * (y @ y + gamma * u @ u)

    return cost(rate, y0, t_final)


def flock_input(x, v, coupling):
    return -x - coupling @ v - root_times(lambda vector: coupling @ vector, 3.0, v)


def flock_coupling(x):
    weights = 1 / (len(x) * (1 + np.subtract.outer(x, x) ** 2))
    return weights - np.diag(weights.sum(axis=1))


def cucker_smale(agents, spread, t_final, controlled):
    """x′ = v and v′ = M(x)v + u, at the cost (‖x‖² + ‖v‖² + ‖u‖²)/N."""
    y0 = np.random.default_rng(0).random(2 * agents)
    y0[:agents] *= spread

    def rate(y):
        x, v = np.split(y, 2)
        coupling = flock_coupling(x)
        u = flock_input(x, v, coupling) if controlled else 0 * v
        return np.append(v, coupling @ v + u), (y @ y + u @ u) / agents

    return cost(rate, y0, t_final)


PLANTS = {
    **{f"line {n}": (allen_cahn, n, 27, 1, 5) for n in (500, 1000, 2000)},
    "stiff": (allen_cahn, 500, 1, 1, 5),
    **{f"square {n}": (allen_cahn, n, 1, 2, 2) for n in (20, 32, 50, 100)},
    **{f"flock {agents}": (cucker_smale, agents, 1, 10) for agents in (20, 250, 1000)},
    "spread flock": (cucker_smale, 250, 50, 10),
}


def costs(case):
    """The controlled and the uncontrolled cost."""
    plant, *arguments = PLANTS[case]
    return plant(*arguments, True), plant(*arguments, False)


if __name__ == "__main__":
    for case in PLANTS:
        print("{:14} {:.8f} {:.8f}".format(case, *costs(case)))
