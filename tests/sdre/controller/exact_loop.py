"""A random linear plant under any set of control features, solved with SciPy alone."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm, null_space, solve_continuous_are, solve_discrete_are

import sdre

FEATURES = (
    "set_point",
    "tracking",
    "disturbance",
    "plant",
    "integral",
    "observer",
    "horizon",
    "angles",
    "limits",
    "fixed_gain",
    "hold_gain",
    "mass",
    "cross term",
    "time",
)
T_FINAL = 2.0
# With "time", A changes at the first. With "hold_gain", no equation has a solution in the second.
SWITCH, UNSOLVABLE = 0.5, (1.0, 1.5)
GIVEN = np.array([[1.0, 0, 0], [0, 0.5, 1]])
ACCURATE = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11}


def van_loan(Z, W, h):
    """exp(Zh), and the integral of exp(Zᵀs) W exp(Zs) over [0, h]."""
    n = len(Z)
    flow = expm(h * np.block([[-Z.T, W], [np.zeros((n, n)), Z]]))
    integral = flow[n:, n:].T @ flow[:n, n:]
    return flow[n:, n:], (integral + integral.T) / 2


class ExactLoop:
    """Three states and two inputs. The first state is an angle, on which nothing depends.

    The loop's state x is the plant's, then the estimate, then the integral.
    """

    def __init__(self, seed, features, period=None, discrete=False):
        self.on, self.period, self.discrete = set(features), period, discrete
        random, on = np.random.default_rng(seed), self.on
        normal = random.standard_normal
        self.A0, self.B = 0.6 * normal((3, 3)) * [0, 1, 1], np.eye(3, 2) + 0.4 * normal((3, 2))
        self.A0[2, 1] += 1.5
        self.change = self.B @ (0.5 * normal((2, 3)) * [0, 1, 1])
        self.error = 0.15 * normal((3, 3)) * [0, 1, 1] * ("plant" in on)
        self.strength = 0.85 if "plant" in on else 1.0
        self.Q0, self.R = np.diag(random.uniform(1, 3, 3)), np.diag(random.uniform(0.3, 1, 2))
        self.S = 0.15 * normal((3, 2)) * ("cross term" in on)
        self.E = np.eye(3) + 0.2 * normal((3, 3)) * ("mass" in on)
        self.push = 0.3 * normal(3) * ("disturbance" in on)
        self.terminal = np.diag(random.uniform(4, 8, 3))
        self.rest = null_space(np.hstack([self.A0, self.B]))[:3] @ (0.1 * normal(2))
        self.rest *= "set_point" in on
        self.wave = np.linalg.solve(2j * np.eye(3) - self.A0, self.B @ (0.05 * normal(2)))
        self.wave *= "tracking" in on
        self.y0 = np.array([0.9, -0.8, 0.7])
        self.y0[0] += 4 * np.pi * ("angles" in on)
        self.C, self.V = np.array([[2.0, 0, 0], [0, 1, 0.5]]), np.diag([0.3, 0.1])
        self.estimates, self.integrals = 3 * ("observer" in on), 1 * ("integral" in on)
        self.outputs = np.eye(3)[: self.integrals]
        self.limit = 0.8 if "limits" in on else np.inf
        self.gain, self.observer_gain = cache(self.gain), cache(self.observer_gain)

    def A(self, t):
        return self.A0 + self.change * ("time" in self.on and t >= SWITCH)

    def Q(self, t):
        is_unsolvable = "hold_gain" in self.on and UNSOLVABLE[0] <= t < UNSOLVABLE[1]
        return np.diag([-4e3, 1, 1]) if is_unsolvable else self.Q0

    def reference(self, t):
        wave = self.wave * np.exp(2j * t)
        return self.rest + wave.real, (2j * wave).real

    def plant(self, t, y, u):
        return (self.A(t) + self.error) @ y + self.strength * self.B @ u

    def model(self):
        members = {"A": self.E @ self.A0, "B": self.E @ self.B, "Q": self.Q0, "R": self.R}
        for feature, name, member in (
            ("time", "A", lambda _, y, t: self.E @ self.A(t)),
            ("hold_gain", "Q", lambda _, y, t: self.Q(t)),
            ("mass", "E", self.E),
            ("cross term", "S", self.S),
        ):
            if feature in self.on:
                members[name] = member
        return type("Random", (sdre.DescriptorModel,), members)()

    def control_options(self):
        """The arguments of `Controller`, but for t_final."""
        options = {
            "set_point": {"set_point": self.rest},
            "tracking": {"set_point": lambda t: self.reference(t)[0]},
            # Two outputs of the wave leave one zero, and the wave as the only bounded path.
            "output": {"set_point": sdre.Output(GIVEN, lambda t: GIVEN @ self.reference(t)[0])},
            "integral": {"integral": sdre.Integral([1, 0, 0], 3.0)},
            "observer": {"observer": sdre.Observer(self.C, 2 * self.E @ self.E.T, self.V)},
            "horizon": {"terminal_weight": self.terminal},
            "angles": {"angles": [0]},
            "limits": {"limits": self.limit},
            "fixed_gain": {"fixed_gain": True},
            "hold_gain": {"hold_gain": True},
        }
        chosen = {k: v for name in options if name in self.on for k, v in options[name].items()}
        return chosen | {"sample_period": self.period, "discrete": self.discrete}

    def options(self):
        """The arguments of `simulate`."""
        options = self.control_options() | {"y0": self.y0, "t_final": T_FINAL}
        if "plant" in self.on:
            options["plant"] = self.plant
        return options | ({"disturbance": self.push} if "disturbance" in self.on else {})

    def design_time(self, t):
        """The time whose matrices the gain belongs to."""
        if "fixed_gain" in self.on:
            return 0.0
        return SWITCH if t >= SWITCH else 0.0

    def gain(self, frozen, remaining):
        p, h = self.integrals, self.period
        A = np.block([[self.A(frozen), np.zeros((3, p))], [self.outputs, np.zeros((p, p))]])
        B, S = np.pad(self.B, ((0, p), (0, 0))), np.pad(self.S, ((0, p), (0, 0)))
        Q, R, n = block_diag(self.Q0, 3 * np.eye(p)), self.R, 3 + p
        P = np.pad(self.terminal, (0, p))
        if not self.discrete:
            if remaining is None:
                P = solve_continuous_are(A, B, Q, R, s=S)
            else:
                A, Q = A - B @ np.linalg.solve(R, S.T), Q - S @ np.linalg.solve(R, S.T)
                H = np.block([[-A, B @ np.linalg.solve(R, B.T)], [Q, A.T]])
                U, V = np.vsplit(expm(H * remaining) @ np.vstack([np.eye(n), P]), 2)
                P = V @ np.linalg.inv(U)
            return np.linalg.solve(R, B.T @ P + S.T)
        Z = np.pad(np.hstack([A, B]), ((0, 2), (0, 0)))
        flow, W = van_loan(Z, np.block([[Q, S], [S.T, R]]), h)
        step, same = flow[:n], np.eye(n, n + 2)
        step[3:] = same[3:] + h / 2 * self.outputs @ (same[:3] + step[:3])
        if remaining is None:
            P = solve_discrete_are(step[:, :n], step[:, n:], W[:n, :n], W[n:, n:], s=W[:n, n:])
        for _ in range(1 if remaining is None else round(remaining / h)):
            M = W + step.T @ P @ step
            K = np.linalg.solve(M[n:, n:], M[n:, :n])
            P = M[:n, :n] - M[:n, n:] @ K
        return K

    def observer_gain(self, frozen):
        A, C, V, h = self.A(frozen), self.C, self.V, self.period
        if self.discrete:
            flow, noise = van_loan(A.T, 2 * np.eye(3), h)
            P = solve_discrete_are(flow, C.T, noise, V / h)
        else:
            P = solve_continuous_are(A.T, C.T, 2 * np.eye(3), V)
        return P @ C.T @ np.linalg.inv(V if h is None else C @ P @ C.T + V / h)

    def wrapped(self, error):
        if "angles" not in self.on:
            return error
        return np.r_[(error[0] + np.pi) % (2 * np.pi) - np.pi, error[1:]]

    def feedforward(self, t):
        r, rate = self.reference(t)
        return np.linalg.lstsq(self.B, rate - self.A(t) @ r)[0]

    def aim(self, t):
        """The state and the input to steer to. Under a hold, the periodic ripple of least cost."""
        r, h = self.reference(t)[0], self.period
        if not (self.discrete and "tracking" in self.on):
            return r, self.feedforward(t)
        times = h * (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
        c, b, a = np.polyfit(times, [self.feedforward(t + s) for s in times], 2)
        Z, W = np.eye(9, k=2), np.block([[self.Q0, self.S], [self.S.T, self.R]])
        Z[:3] = np.pad(np.hstack([self.A(self.design_time(t)), self.B]), ((0, 0), (0, 4)))
        flow, W = van_loan(Z, np.pad(W, (0, 4)), h)
        G = np.vstack([(flow - np.eye(9))[:3], np.pad(self.outputs, ((0, 0), (0, 6)))])
        system = np.block([[W[:5, :5], G[:, :5].T], [G[:, :5], np.zeros((len(G), len(G)))]])
        ripple = np.linalg.solve(system, np.vstack([W[:5, 5:], G[:, 5:]]) @ np.r_[b, 2 * c])
        return r + ripple[:3], a + ripple[3:5]

    def correction(self, t, y, estimate):
        return self.observer_gain(self.design_time(t)) @ self.C @ self.wrapped(y - estimate)

    def act(self, t, y, estimate, z, elapsed=0.0):
        """The input, and the rate of the integral, which the sensor of the angle feeds."""
        r, rest = self.reference(t)[0], self.feedforward(t)
        error = self.outputs @ self.wrapped(y - r)
        z = z + elapsed / 2 * error
        K = self.gain(self.design_time(t), T_FINAL - t if "horizon" in self.on else None)
        r, held = self.aim(t)
        wanted = held - K @ np.r_[self.wrapped((estimate if self.estimates else y) - r), z]
        u = wanted.clip(-self.limit, self.limit)
        if (wanted - u) @ self.R @ K[:, 3:] @ error < 0:  # It would wind up.
            beyond, *sizes = (np.sqrt(v @ self.R @ v) for v in (wanted - u, u - rest, K[:, 3:] @ z))
            error = error * max(1 - beyond / (0.05 * sum(sizes)), 0)
        return u, error

    def rate(self, t, x, held=None):
        """The rate of x, followed by that of the cost."""
        y, estimate, z = np.split(x[:-1], [3, 3 + self.estimates])
        u, integrand = self.act(t, y, estimate, z) if held is None else (held, 0 * z)
        if self.estimates:
            correction = self.correction(t, y, estimate) if held is None else 0
            estimate = self.A(t) @ estimate + self.B @ u + correction
        e, v = self.wrapped(y - self.reference(t)[0]), u - self.feedforward(t)
        cost = e @ self.Q(t) @ e + 2 * e @ self.S @ v + v @ self.R @ v
        return np.r_[self.plant(t, y, u) + self.push, estimate, integrand, cost]

    def advance(self, t, end, x, is_first=False):
        """The input at time t, and x with the cost at the end of the interval."""
        x, h = x.copy(), self.period
        y, estimate, z = np.split(x[:-1], [3, 3 + self.estimates])
        elapsed = 0.0 if is_first or h is None else h
        if h and self.estimates:
            estimate += self.correction(t, y, estimate)
        u, integrand = self.act(t, y, estimate, z, elapsed)
        z += (elapsed + (h or 0.0)) / 2 * integrand

        def rate(s, x):
            return self.rate(min(s, end - 1e-13), x, u if h else None)

        return u, solve_ivp(rate, (t, end), x, **ACCURATE).y[:, -1]

    def run(self):
        """The times, the states, the inputs before the last time, and the cost."""
        times = np.linspace(0, T_FINAL, round(T_FINAL / (self.period or 0.5)) + 1)
        x = np.r_[self.y0, self.reference(0)[0][: self.estimates], np.zeros(self.integrals + 1)]
        states, inputs = [self.y0], []
        for t, end in zip(times[:-1].round(12), times[1:].round(12), strict=True):
            u, x = self.advance(t, end, x, t == 0)
            states, inputs = [*states, x[:3]], [*inputs, u]
        e = self.wrapped(x[:3] - self.reference(T_FINAL)[0])
        cost = x[-1] + e @ self.terminal @ e * ("horizon" in self.on)
        return times, np.array(states).T, np.array(inputs).T, cost

    def poles(self):
        """Those at t = 0, from the response to small moves of each state."""
        r, size = self.reference(0)[0], 3 + self.estimates + self.integrals
        rest = np.r_[r, r[: self.estimates], np.zeros(self.integrals + 1)]

        def image(x):
            return (self.advance(0, self.period, x)[1] if self.period else self.rate(0, x))[:-1]

        moves = 1e-2 * np.eye(size, size + 1)
        return np.linalg.eigvals([(image(rest + move) - image(rest)) / 1e-2 for move in moves])
