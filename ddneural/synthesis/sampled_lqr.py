"""The best constant gain for a linear loop that is sampled, held and late."""

import numpy as np

from ddneural.algebra import Array
from ddneural.system.timing import Holds
from ddneural.time_base import TimeBase


class SampledSystem:
    """x' = A x + B u from one update to the next."""

    def __init__(self, a: Array, b: Array, holds: Holds, time_base: TimeBase) -> None:
        (self.n, self.m), self.holds = b.shape, holds
        self.hold, self.sample = (
            time_base.hold(np.hstack([a, b]), share * holds.period) for share in (1.0, holds.sample)
        )

    def closed(self, gain: Array) -> tuple[Array, Array]:
        """The step of (x, η) under u = −K x, and the matrix that gives the state and the acting input."""
        n, m, depth = self.n, self.m, self.holds.depth
        unit = np.eye(n + depth * m)
        known = [unit[n + k * m : n + (k + 1) * m] - gain @ unit[:n] for k in range(depth)]
        acting = np.vstack([unit[:n], known[0] if known else -gain @ unit[:n]])
        following = self.hold @ acting
        later = [*known[1:], -gain @ self.sample @ acting] if known else []
        return np.vstack([following, *(command + gain @ following for command in later)]), acting

    def radius(self, gain: Array) -> float:
        return float(np.abs(np.linalg.eigvals(self.closed(gain)[0])).max())

    def cost(self, gain: Array, weights: Array, shrinkage: float) -> Array:
        """P of the cost from (x, η), for weights on (x, u), with time discounted by `shrinkage` a step."""
        from scipy.linalg import solve_discrete_lyapunov

        step, acting = self.closed(gain)
        running = acting.T @ weights @ acting
        running[self.n :, self.n :] += np.kron(np.eye(self.holds.depth), weights[self.n :, self.n :])
        return np.asarray(solve_discrete_lyapunov(step.T / shrinkage, running) * self.holds.period)

    def best_gain(self, weights: Array, decay: float) -> tuple[Array, Array]:
        """(K, P): the discrete LQR. It would feed back the inputs that are on their way, and a controller
        without memory cannot; so with a delay it is only the start of a search over K.
        """
        from scipy.linalg import solve_discrete_are

        n, shrinkage = self.n, float(np.exp(-decay * self.holds.period))
        a, b = np.hsplit(self.hold / shrinkage, [n])
        riccati = solve_discrete_are(a, b, weights[:n, :n], weights[n:, n:])
        gain = np.linalg.solve(weights[n:, n:] + b.T @ riccati @ b, b.T @ riccati @ a)
        # An unstable loop is brought in by ever less discounting.
        for _ in range(25 if self.holds.depth else 0):
            discount = shrinkage if (radius := self.radius(gain)) < shrinkage else 1.01 * radius
            gain = self._improved(gain, weights, discount)
            if discount == shrinkage or self.radius(gain) > 0.9999 * radius >= shrinkage:
                break
        if not self.radius(gain) < shrinkage:
            raise np.linalg.LinAlgError("no constant gain stabilises it with this period and delay")
        return gain, self.cost(gain, weights, shrinkage)

    def _improved(self, gain: Array, weights: Array, discount: float) -> Array:
        from scipy.optimize import minimize

        def merit(entries: Array) -> float:
            trial = entries.reshape(gain.shape)
            if not (radius := self.radius(trial)) < discount:
                return 1e3 * radius / discount
            return float(np.linalg.slogdet(self.cost(trial, weights, discount)[: self.n, : self.n])[1])

        return np.reshape(minimize(merit, gain.ravel(), method="BFGS", options={"maxiter": 60}).x, gain.shape)
