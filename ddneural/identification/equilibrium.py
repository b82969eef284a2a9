"""The state and the input at which the plant rests, and whether its model agrees that it rests there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.motion import Box, Motion, Values, signal_terms
from ddneural.identification.samples import Mask, term_values
from ddneural.problem import Problem
from ddneural.problem.review import input_room
from ddneural.problem.validation import Place, SettingError
from ddneural.system.model import Model

ROUNDING = 1e-12
_STARTS = 12
_NOTICEABLE = 1e-4  # drifts are shares of the usual size of their equation
_CLEAR = 0.05
_GROSS = 0.25
_BALANCED = 1e-9
_TOWARDS_THE_ENDS = (0.0, -0.25, 0.25, -0.5, 0.5, -0.75, 0.75, -1.0, 1.0)
_BESIDE = 0.01  # of the width of the limits


@dataclass(frozen=True, eq=False)
class Rest:
    states: Array
    inputs: Array
    warnings: tuple[str, ...]


def find_rest(problem: Problem, model: Model, doubt: Callable[[Array], Array]) -> Rest:
    """`doubt` gives the drift that the errors of the fit explain, at the states and, below them, inputs."""
    balance = _Balance(problem, model, doubt)
    point = balance.amid_set_points() if problem.tracked else balance.completed(balance.stated)
    for j in np.flatnonzero(~np.isfinite(balance.terms(point)))[:1].tolist():
        if j in model.equation_rows:
            raise SettingError(balance.place(j), "it is undefined at the equilibrium")
        cause = f"the term {model.terms[j].text!r} is undefined at the equilibrium"
        raise SettingError(("model", "library"), cause)
    # An input that is solved just outside a limit cannot be told from one that rests on it.
    limited = point.clip(balance.low, balance.high)
    beside = balance.is_input & (np.abs(point - limited) <= _BESIDE * balance.span)
    if (beside & ((limited == balance.low) | (limited == balance.high))).any():
        list(input_room(problem, np.where(beside, limited, balance.preferred)[balance.is_input]))
    for name, value, low, high in zip(balance.names, point, balance.low, balance.high, strict=True):
        if not low < value < high:
            table, key = ("states", "range") if name in problem.states else ("inputs", "limits")
            cause = (
                f"holding the equilibrium takes {name} = {value:.4g}, outside the {key} [{low:g}, {high:g}]; "
                f"move the equilibrium or widen {'it' if name in problem.states else 'them'}"
            )
            raise SettingError((table, name, key), cause)
    states, inputs = np.split(point, [len(problem.states)])
    return Rest(states, inputs, balance.complaints(point))


def fit_doubt(motion: Motion, names: Sequence[str], covariance: Array, box: Box) -> Callable[[Array], Array]:
    """What four standard errors of the parameters `names`, and the intervals of any, do to each force."""
    values, errors = motion.model.parameters, np.sqrt(np.diag(covariance))

    def doubt(point: Array) -> Array:
        def at(changes: Values) -> Array:
            moved = {name: np.array([value]) for name, value in changes.items()}
            return np.ravel(motion.sides(NUMPY, motion.named(point[:, None]) | moved)[0])

        here = at({})
        slopes = np.zeros((len(errors), len(here)))
        for k, name in enumerate(names):
            if step := 1e-3 * errors[k]:
                slopes[k] = (at({name: values[name] + step}) - here) / step
        reach = 4 * np.sqrt(np.abs(np.einsum("ki,kl,li->i", slopes, covariance, slopes)))
        for name, ends in box.items():
            reach += np.max([np.abs(at({name: end}) - here) for end in ends], axis=0)
        return np.asarray(np.nan_to_num(reach))

    return doubt


def _usual_sizes(table: Array) -> Array:
    sizes = np.array([np.median(row[np.isfinite(row)]) for row in np.abs(table)])
    return np.where(sizes > 0, sizes, 1.0)


class _Balance:
    """The model's forces must vanish at rest. `scales` has their usual sizes, and `sizes` the terms'."""

    def __init__(self, problem: Problem, model: Model, doubt: Callable[[Array], Array]) -> None:
        self.problem, self.model, self.doubt = problem, model, doubt
        self.names, self._terms = (*model.states, *model.inputs), signal_terms(model)[: len(model.terms)]
        self.visited = model.points_within(problem.ranges, problem.limits)
        terms = self.raw_terms(self.visited)
        forces = [row[row != 0] @ terms[row != 0] for row in model.coefficients]
        self.sizes, self.scales = _usual_sizes(terms), _usual_sizes(np.array(forces))
        self.is_input = np.arange(len(self.names)) >= len(problem.states)
        rates = {state.rate for state in problem.states.values()}
        stated = [0.0 if name in rates else state.equilibrium for name, state in problem.states.items()]
        self.stated = np.array(
            [np.nan if value == "solve" else value for value in stated]
            + [np.nan if u.equilibrium is None else u.equilibrium for u in problem.inputs.values()]
        )
        self.low, self.high = np.vstack([problem.ranges, problem.limits]).T
        bounded = np.isfinite(self.low)
        self.span = np.where(bounded, self.high - self.low, np.ptp(self.visited, axis=1))
        self.span[self.span == 0] = 1.0
        middle = np.where(bounded, self.low, 0.0) / 2 + np.where(bounded, self.high, 0.0) / 2
        self.preferred = np.where(self.is_input & (self.low < 0) & (self.high > 0), 0.0, middle)

    def place(self, row: int) -> Place:
        rows = self.model.equation_rows
        return ("model", "equations", rows.index(row)) if row in rows else ("states", self.names[row])

    def raw_terms(self, points: Array) -> Array:
        return term_values(self._terms, self.names, points)

    def terms(self, point: Array) -> Array:
        values = self.raw_terms(point[:, None])[:, 0]
        return np.where(np.abs(values) <= ROUNDING * self.sizes, 0.0, values)

    def drifts(self, points: Array) -> Array:
        shares = self.model.coefficients @ self.raw_terms(points) / self.scales[:, None]
        return np.nan_to_num(shares, nan=1e6).clip(-1e6, 1e6)

    def inside(self, point: Array) -> bool:
        return bool(np.all((self.low < point) & (point < self.high)))

    def completed(self, stated: Array) -> Array:
        return self.solve(stated) if np.isnan(stated).any() else stated

    def amid_set_points(self) -> Array:
        """A rest that the inputs can hold, with the set points as near to their `equilibrium` as can be.

        Any other stated value only picks among the solutions. The proof finds the rests of all set points.
        """
        problem, tracked = self.problem, self.problem.tracked
        rates = {state.rate for state in problem.states.values()}
        pinned = np.array([name in rates or k in tracked for k, name in enumerate(self.names)])
        self.preferred = np.where(np.isnan(self.stated), self.preferred, self.stated)
        first, (low, high) = self.stated.copy(), problem.set_points.T
        first[tracked], nearest = first[tracked].clip(low, high), None
        for share in _TOWARDS_THE_ENDS:
            stated = first.copy()
            stated[tracked] += abs(share) * ((high if share > 0 else low) - first[tracked])
            point = self.completed(stated)
            if not (self.inside(point) and np.abs(self.drifts(point[:, None])).max() <= _BALANCED):
                point = self.solve(np.where(pinned, stated, np.nan))
            if self.inside(point) and self.excess(point).max() <= _NOTICEABLE:
                return point
            nearest = point if nearest is None else nearest
        assert nearest is not None
        raise SettingError(("states", self.names[tracked[0]], "set_points"), self.why_unheld(nearest))

    def why_unheld(self, point: Array) -> str:
        asked = ", ".join(f"{self.names[i]} = {point[i]:.4g}" for i in self.problem.tracked)
        for name, value, low, high in zip(self.names, point, self.low, self.high, strict=True):
            if not low < value < high:
                key = "range" if name in self.problem.states else "limits"
                return (
                    f"the plant can be held at none of them: {asked} takes {name} = {value:.4g}, outside "
                    f"the {key} [{low:g}, {high:g}]; choose other set points, or widen the {key}"
                )
        row = self.model.row_name(int(self.excess(point).argmax()))
        return (
            f"the plant can be held at none of them: at {asked} no constant input balances {row}, so the "
            "inputs have no steady gain to that state, or too little; give the set points to another state"
        )

    def solve(self, stated: Array) -> Array:
        """The point of least drift. Of equally good ones: inside the limits, and nearest zero or midway."""
        free, visited = np.isnan(stated), self.visited
        preferred = np.where(free, self.preferred, stated)
        if not self.terms(preferred).any():
            return preferred
        picks = np.linspace(0, visited.shape[1] - 1, _STARTS).astype(int)
        starts = [preferred, *np.where(free, visited[:, picks].T, stated)]
        if self.has_one_solution(np.transpose(starts), free):
            starts = [preferred]
        found = [self.descend(start, free, limited) for start in starts for limited in (False, True)]
        drifts = np.linalg.norm(self.drifts(np.transpose(found)), axis=0)
        good = [found[k] for k in np.flatnonzero(drifts <= 1.01 * drifts.min() + 1e-6)]
        best = min(good, key=lambda p: (not self.inside(p), np.linalg.norm((p - preferred) / self.span)))
        return np.where(free & (np.abs(best - preferred) <= ROUNDING * self.span), preferred, best)

    def has_one_solution(self, starts: Array, free: Mask) -> bool:
        """Whether the drift is affine and one to one in the free signals, as in the torques of an arm."""
        first = starts[:, :1]
        drifts = self.drifts(np.hstack([starts, first + np.diag(self.span)[:, free]]))
        at_starts, slopes = np.split(drifts - drifts[:, :1], [starts.shape[1]], axis=1)
        expected = slopes @ ((starts - first) / self.span[:, None])[free]
        affine = np.allclose(at_starts, expected, rtol=1e-9, atol=1e-9)
        return bool(affine and np.linalg.matrix_rank(slopes, tol=1e-5) == free.sum())

    def descend(self, point: Array, free: Array, limited: bool) -> Array:
        """Gauss-Newton by shortest steps; when `limited`, a signal that nears a limit stays there."""
        low, high = self.low + 0.02 * self.span, self.high - 0.02 * self.span
        for _ in range(40):
            if limited:
                clipped = np.where(free, point.clip(low, high), point)
                free, point = free & (clipped == point), clipped
            moves = np.diag(self.span * free)
            around = point[:, None] + 1e-6 * np.hstack([moves, -moves, np.zeros((len(point), 1))])
            ahead, behind, drift = np.split(self.drifts(around), [len(point), 2 * len(point)], axis=1)
            left, singular, right = np.linalg.svd((ahead - behind) / 2e-6, full_matrices=False)
            acts = singular > 1e-6
            step = moves @ right[acts].T @ (left[:, acts].T @ drift[:, 0] / singular[acts])
            trials = point[:, None] - np.outer(step, 0.5 ** np.arange(12))
            better = np.linalg.norm(self.drifts(trials), axis=0) < np.linalg.norm(drift)
            if not better.any():
                break
            point = trials[:, better.argmax()]
        return point

    def excess(self, point: Array) -> Array:
        """Each row's drift, beyond what the errors of the fit explain."""
        drift = np.abs(self.model.coefficients @ self.terms(point))
        excess: Array = (drift - self.doubt(point)) / self.scales
        return excess

    def complaints(self, point: Array) -> tuple[str, ...]:
        problem, rows, excess = self.problem, self.model.equation_rows, self.excess(point)
        worst = int(excess.argmax())
        if excess[worst] <= _NOTICEABLE:
            return ()
        share = self.drifts(point[:, None])[worst, 0]
        drift = share * self.scales[worst]
        if worst in rows:
            cause = (
                f"{'the logs disagree' if problem.fitted_parameters else 'the equations disagree'} with the "
                f"stated equilibrium: at rest there, the two sides of equation "
                f"{rows.index(worst) + 1} differ by {abs(drift):.3g} ({abs(share):.2%} of their "
                "usual size)"
            )
        else:
            cause = (
                f"the logs disagree with the stated equilibrium: there the fitted {self.names[worst]}' is "
                f"{drift:.3g}, not 0 ({abs(share):.2%} of its usual size)"
            )
        other = self.solve(np.where(self.is_input, np.nan, self.stated))
        holds = self.excess(other).max() < excess[worst] / 5 and self.inside(other)
        if holds:
            pairs = zip(problem.inputs, other[self.is_input], strict=True)
            values = ", ".join(f"{u} = {value:.6g}" for u, value in pairs)
            cause += f"; {values} would hold it, and is found if the inputs' equilibrium is left out"
        elif rows:
            cause += (
                "; no input within the limits holds it, so check the states' equilibrium, give it more "
                'digits, or set it to "solve"'
            )
        else:
            cause += "; no input within the limits holds it, so check the states' equilibrium and the library"
        # Where nothing is fitted and no bound takes the drift in, the shift would alter the user's own plant.
        exact = rows and not (problem.fitted_parameters or problem.has_error_bounds)
        if exact or excess[worst] > (_GROSS if holds else _CLEAR):
            raise SettingError(self.place(worst), cause)
        return (cause[0].upper() + cause[1:] + ".",)
