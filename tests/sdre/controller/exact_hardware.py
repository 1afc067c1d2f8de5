"""The exact loop with real sensors and actuators. Its filter is the textbook Kalman recursion."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

from tests.sdre.controller.exact_loop import ACCURATE, T_FINAL, ExactLoop, van_loan

HARDWARE = ("delay", "fraction", "rate_limits", "slow sensor", "dropout", "nonlinear sensor")
RATE, EVERY, DROPOUT, SEED = 1.5, np.array([2, 1]), np.array([0.2, 0.4]), 5


class HardwareLoop(ExactLoop):
    """A sampled loop. "delay" adds a period of delay, and "fraction" 0.4 of one."""

    def __init__(self, seed, features, period, discrete):
        sensed = {"slow sensor", "dropout", "nonlinear sensor"} & set(features)
        super().__init__(seed, [*features, *["observer"] * bool(sensed)], period, discrete)
        self.whole, self.part = int("delay" in self.on), 0.4 * period * ("fraction" in self.on)
        self.delay = self.whole * period + self.part
        self.every = EVERY if "slow sensor" in self.on else np.ones(2, int)
        self.bend = 0.3 * ("nonlinear sensor" in self.on)

    def read(self, y):
        return self.C @ y + [0, self.bend * np.sin(y[1])]

    def is_read(self, sample, drops=True):
        draws = np.random.default_rng([SEED, sample, 1]).random(2)
        return (sample % self.every == 0) & (draws >= DROPOUT * ("dropout" in self.on and drops))

    def control_options(self):
        options = super().control_options() | {"delay": self.delay}
        changes = {
            "slow sensor": {"period": EVERY * self.period},
            "dropout": {"dropout": DROPOUT, "seed": SEED},
            "nonlinear sensor": {"C": self.read},
        }
        for name in self.on & changes.keys():
            options["observer"] = replace(options["observer"], **changes[name])
        return options | ({"rate_limits": RATE} if "rate_limits" in self.on else {})

    def innovation(self, y, estimate):
        return self.C @ self.wrapped(y - estimate) + [
            0,
            self.bend * (np.sin(y) - np.sin(estimate))[1],
        ]

    def slope(self, estimate):
        return self.C + np.diag([0, self.bend * np.cos(estimate[1]), 0])[:2]

    def filtered(self, C, excess, rows):
        """The gain, and by how much the next covariance exceeds that of the Riccati equation."""
        h, V = self.period, self.V / self.period
        flow = expm(self.A0 * h)
        if self.discrete:
            P = solve_discrete_are(flow.T, C.T, van_loan(self.A0.T, 2 * np.eye(3), h)[1], V)
        else:
            P = solve_continuous_are(self.A0.T, C.T, 2 * np.eye(3), self.V)
        information = C.T * rows @ np.linalg.inv(V)
        after = np.linalg.inv(np.linalg.inv(P + excess) + information @ C)
        usual = np.linalg.inv(np.linalg.inv(P) + C.T @ np.linalg.solve(V, C))
        return after @ information, flow @ (after - usual) @ flow.T

    def moved(self, y, u, span):
        return (expm(span * np.pad(np.hstack([self.A0, self.B]), ((0, 2), (0, 0)))) @ np.r_[y, u])[
            :3
        ]

    def sample(self, k, memory, excess, is_first=False, drops=True, has_rates=True):
        """From the loop just before sample k to that before the next. Its cost comes last."""
        h, on, t = self.period, self.on, round(k * self.period, 12)
        y, estimate, z, held, missed, sent, cost = (np.array(each) for each in memory)
        state, error = y, self.outputs @ self.wrapped(y - self.reference(t)[0])
        if self.estimates:
            rows, before = self.is_read(k, drops), self.innovation(y, estimate)
            L, excess = self.filtered(self.slope(estimate), excess, rows)
            state = estimate = estimate + L @ before
            after = self.innovation(y, estimate)
            residual = np.where(rows, after + missed / 2 * (before - held), held)
            held, missed = np.where(rows, after, held), np.where(rows, 0, missed + 1)
            error = self.outputs @ self.wrapped(state - self.reference(t)[0])
            error = error + residual[0] / self.C[0, 0]
        else:
            held = 0 * held
        spans, gathered, now = [self.part] * bool(self.part) + [h] * self.whole, 0 * z, t
        for span, earlier in zip(spans, sent[len(sent) - len(spans) :], strict=True):
            ends = (state, now), (state := self.moved(state, earlier, span), now := now + span)
            for where, when in ends:
                gathered += span / 2 * self.outputs @ self.wrapped(where - self.reference(when)[0])
        z, elapsed = (-gathered, 0.0) if is_first else (z, h)
        used, now = z + elapsed / 2 * error + gathered, min(round(now, 12), T_FINAL)
        rest = self.feedforward(now)
        K = self.gain(0.0, T_FINAL - now if "horizon" in on and now < T_FINAL else None)
        aim, forward = self.aim(now)
        wanted = u = forward - K @ np.r_[self.wrapped(state - aim), used]
        if "rate_limits" in on and has_rates:
            u = u.clip(sent[-1] - RATE * h, sent[-1] + RATE * h)
        u = u.clip(-self.limit, self.limit)
        if (wanted - u) @ self.R @ K[:, 3:] @ error < 0:
            parts = wanted - u, u - rest, K[:, 3:] @ used
            beyond, *sizes = (np.sqrt(v @ self.R @ v) for v in parts)
            error = error * max(1 - beyond / (0.05 * sum(sizes)), 0)
        z = z + (elapsed + h) / 2 * error
        sent, x = np.vstack([sent, u]), np.r_[y, estimate, z, cost]
        acting = sent[-2 - self.whole], sent[-1 - self.whole]
        for (start, end), v in zip(pairwise([t, t + self.part, t + h]), acting, strict=True):
            if end > start:

                def rate(s, x, end=end, v=v):
                    return self.rate(min(s, end - 1e-13), x, v)

                x = solve_ivp(rate, (start, end), x, **ACCURATE).y[:, -1]
        memory = x[:3], x[3 : 3 + self.estimates], z, held, missed, sent[1:], x[-1]
        return memory, excess, acting[not self.part]

    def first_memory(self, y):
        first = self.feedforward(0).clip(-self.limit, self.limit)
        estimate, zero = self.reference(0)[0][: self.estimates], np.zeros(2)
        return y, estimate, np.zeros(self.integrals), zero, zero, [first, first], 0.0

    def run(self):
        """As for the exact loop. The inputs that were sent are kept in `sent`."""
        times = np.linspace(0, T_FINAL, round(T_FINAL / self.period) + 1)
        memory, excess = self.first_memory(self.y0), np.zeros((3, 3))
        states, inputs, self.sent = [self.y0], [], []
        for k in range(len(times) - 1):
            memory, excess, u = self.sample(k, memory, excess, k == 0)
            states, inputs = [*states, memory[0]], [*inputs, u]
            self.sent.append(memory[5][-1])
        e = self.wrapped(memory[0] - self.reference(T_FINAL)[0])
        cost = memory[-1] + e @ self.terminal @ e * ("horizon" in self.on)
        return times, np.array(states).T, np.array(inputs).T, cost

    def poles(self):
        """Those of one cycle of the sensors, about a constant target. Some are zeros to spare."""
        cycle, rest = self.every.max(), self.first_memory(self.rest)
        settled = np.zeros((3, 3))
        for k in range(200 * (cycle > 1)):
            settled = self.filtered(self.slope(self.rest), settled, self.is_read(k, False))[1]
        cuts = np.cumsum([3, self.estimates, self.integrals, 2])

        def image(move):
            y, estimate, z, held, sent = np.split(move, cuts)
            missed, sent = self.every - 1, rest[5] + sent.reshape(2, 2)
            memory, excess = (rest[0] + y, rest[1] + estimate, z, held, missed, sent, 0.0), settled
            for k in range(cycle):
                memory, excess, _ = self.sample(k, memory, excess, False, False, False)
            return np.r_[*memory[:4], memory[5].ravel()]

        moves = 1e-4 * np.eye(cuts[-1] + 4)
        return np.linalg.eigvals([(image(move) - image(-move)) / 2e-4 for move in moves])
