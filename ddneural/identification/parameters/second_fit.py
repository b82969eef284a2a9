"""Other parameters that no log can tell from the fitted ones, as when a lag and a hidden body trade rates.

A search matches the response from the inputs to the sensors at rest. A simulation then confirms it for
large motions.
"""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.motion import Motion, fit_limits, intervals
from ddneural.problem import Problem
from ddneural.system.model import Model

_STARTS, _ITERATIONS = 24, 60
_DECADES = 1.5  # on either side of each fitted value, for the starts
_MATCHED = 3e-3  # of the response, and of the simulated readings
_APART = 0.03  # of its own motion: by so much a hidden state must differ
_STEP = 1e-5
_SIMULATED_STEPS, _SIMULATED_RUNS = 400, 6


@np.errstate(all="ignore")
def second_fit(problem: Problem, model: Model) -> dict[str, float] | None:
    """The parameters in which it differs from the model's, if there is one."""
    from scipy.optimize import least_squares

    if not (problem.hidden_states and problem.fitted_parameters):
        return None
    plants, random = _Plants(problem, model), np.random.default_rng(0)
    count, tried = len(plants.names), [plants.own]
    for k in range(_STARTS if plants.has_response else 0):
        signs = np.where(random.random(count) < 0.3 * (k % 3 == 2), -1.0, 1.0)
        start = np.append(random.uniform(-_DECADES, _DECADES, count), np.zeros(len(plants.hidden)))
        found = least_squares(plants.mismatch, start, args=(signs,), max_nfev=_ITERATIONS, ftol=1e-4)
        point = plants.point(found.x, signs)
        known = any(np.allclose(point[:count], other[:count], rtol=_APART, atol=0) for other in tried)
        if known or np.abs(found.fun).max() > _MATCHED or not plants.allows(point):
            continue
        tried.append(point)
        if plants.reads_alike_but_differs(point):
            changed = ~np.isclose(point, plants.own, rtol=_MATCHED, atol=0)
            return {name: float(point[i]) for i, name in enumerate(plants.names) if changed[i]}
    return None


class _Plants:
    """A point holds the values of `names`, and then where each hidden state rests."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem, self._model, self._motion = problem, model, Motion(model.smooth())
        self._box = intervals(problem)
        self.names = [name for name in (*problem.fitted_parameters, *self._box) if model.parameters[name]]
        self.hidden = [model.states.index(name) for name in problem.hidden_states]
        self._sensors = [i for i, state in enumerate(problem.states.values()) if state.measured]
        self._sizes = np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1) / 2
        self.own = np.append([model.parameters[k] for k in self.names], model.state_equilibrium[self.hidden])
        self._drift, slopes = self._linearised(self.own)
        self._poles = np.linalg.eigvals(np.nan_to_num(slopes[:, : len(slopes)]))
        self._fastest = float(np.abs(self._poles).max())
        slowest = max(np.abs(self._poles).min(), 1e-3 * self._fastest)
        self.has_response = self._fastest > 0
        if self.has_response:
            # Off the imaginary axis, so that no undamped mode is met.
            self._places = (0.3 + 1j) * np.geomspace(slowest / 3, 3 * self._fastest, len(slopes) + 2)
            self._response = self._respond(slopes)

    def point(self, unknowns: Array, signs: Array) -> Array:
        decades, moves = np.split(unknowns, [len(signs)])
        values, rests = np.split(self.own, [len(signs)])
        return np.append(values * signs * 10 ** decades.clip(-9, 9), rests + moves * self._sizes[self.hidden])

    def allows(self, point: Array) -> bool:
        """Whether it keeps the stated intervals, and rests within the ranges."""
        ends = [
            *((fit_limits(self._problem) | self._box).get(k, (-np.inf, np.inf)) for k in self.names),
            *self._problem.ranges[self.hidden],
        ]
        return all(low <= value <= high for value, (low, high) in zip(point, ends, strict=True))

    def mismatch(self, unknowns: Array, signs: Array) -> Array:
        drift, slopes = self._linearised(self.point(unknowns, signs))
        sizes = np.abs(self._response).max(axis=2, keepdims=True) + 1e-300
        # A logarithm, so that a response which is far too large still shows the way.
        gaps = np.arcsinh(((self._respond(slopes) - self._response) / sizes).ravel().view(float))
        restless = (drift - self._drift) / (np.abs(slopes).sum(axis=1) + 1e-300)
        return np.asarray(np.nan_to_num(np.append(gaps, restless), nan=1e3, posinf=1e3, neginf=-1e3))

    def reads_alike_but_differs(self, point: Array) -> bool:
        own, other = (self._simulated(plant) for plant in (self.own, point))
        valid = np.isfinite(own).all(axis=(0, 1))
        gaps = np.abs(own - other)[..., valid].max(axis=(0, 2), initial=0.0)
        motions = np.ptp(own, axis=0)[..., valid].max(axis=1, initial=0.0)
        alike = (gaps <= _MATCHED * motions)[self._sensors].all()
        return bool(valid.any() and alike and (gaps > _APART * motions)[self.hidden].any())

    def _rest(self, point: Array) -> Array:
        rest = np.append(self._model.state_equilibrium, self._model.input_equilibrium)
        rest[self.hidden] = point[len(self.names) :]
        return rest[:, None]

    def _rates(self, point: Array, signals: Array) -> Array:
        values = {name: point[i : i + 1] for i, name in enumerate(self.names)}
        rates = self._motion.rate(NUMPY, self._motion.named(signals) | values)
        return np.broadcast_to(rates, (len(rates), signals.shape[1]))

    def _linearised(self, point: Array) -> tuple[Array, Array]:
        """x' at rest and its slopes in the states and inputs, in shares of the ranges and limits."""
        steps = _STEP * np.diag(self._sizes)
        rates = self._rates(point, self._rest(point) + np.hstack([0 * steps[:, :1], steps, -steps]))
        rates = rates / self._sizes[: len(rates), None]
        ahead, behind = np.split(rates[:, 1:], 2, axis=1)
        return rates[:, 0], (ahead - behind) / (2 * _STEP)

    def _respond(self, slopes: Array) -> Array:
        """The transfer function, as [place, sensor, input]."""
        dynamics, inputs = np.hsplit(np.nan_to_num(slopes), [len(slopes)])
        try:
            states = np.linalg.inv(self._places[:, None, None] * np.eye(len(slopes)) - dynamics) @ inputs
        except np.linalg.LinAlgError:
            states = np.full((len(self._places), *inputs.shape), np.nan, dtype=complex)
        return np.asarray(states[:, self._sensors])

    def _simulated(self, point: Array) -> Array:
        """From rest under random steps, as [time, state, run]. An unstable mode grows only so far."""
        model, random, n = self._model, np.random.default_rng(0), len(self._model.states)
        step, growth = model.step or 0.2 / self._fastest, max(self._poles.real.max(), 1e-300)
        signals, path = np.tile(self._rest(point), _SIMULATED_RUNS), []

        def field(states: Array, _: float) -> Array:
            return self._rates(point, np.vstack([states, signals[n:]]))

        for k in range(int(np.clip(3 / (growth * step), 4 * n, _SIMULATED_STEPS))):
            if k % 20 == 0:
                pushes = random.uniform(-0.5, 0.5, (len(model.inputs), _SIMULATED_RUNS))
                signals[n:] = model.input_equilibrium[:, None] + pushes * self._sizes[n:, None]
            signals[:n] = model.time_base.advanced(field, signals[:n], step)
            path.append(signals[:n].copy())
        return np.array(path)
