"""The user's controller near the equilibrium: where it rests, a first V, and why there may be none."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array, on_rows
from ddneural.problem import Problem
from ddneural.proof.rest.exact_rest import rests_exactly
from ddneural.synthesis import lqr
from ddneural.synthesis.sampled_lqr import SampledSystem
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller
from ddneural.system.policy import Policy
from ddneural.system.timing import timing_of

_STARTS = 24
_STEPS = 4000
_SAME = 1e-9  # of the ranges: a root that is so near the equilibrium differs from it by rounding
_MARGINAL = 1e-7
"""A pole that decays by less than this share of the fastest lies within the error of the differences."""


class Unstable(Exception):
    """The loop itself does not work, and the message shows how. `state` is a start from which it fails."""

    def __init__(self, reason: str, state: Array | None) -> None:
        super().__init__(reason)
        self.state = state


def first_design(problem: Problem, model: Model, policy: Policy) -> tuple[Design, float]:
    """The policy with a quadratic V about its rest, and the decay rate of its slowest mode there."""
    from scipy.linalg import solve_continuous_lyapunov

    loop = _Loop(problem, model, policy)
    centre, exact = model.state_equilibrium, rests_exactly(policy, model.state_equilibrium)
    rest = centre if exact and model.drift != "lasting" else loop.rest()
    if exact and rest is not None and (np.abs(rest - centre) < _SAME * loop.sizes[0]).all():
        rest = centre
    if rest is None:
        raise loop.failure("the loop has no state of rest within the ranges")
    (a, b, gain), (q, r), (x, u) = (
        lqr.linearised_loop(problem, loop.model, policy, rest),
        lqr.cost_weights(problem, model),
        lqr.scales(problem, model),
    )
    a, b, gain = a * x / x[:, None], b * u / x[:, None], gain * x / u[:, None]
    q, r = q * np.outer(x, x), r * np.outer(u, u)
    if (timing := lqr.step_timing(problem, model)) is None:
        poles = np.linalg.eigvals(a - b @ gain)
        poles = np.where(abs(poles.real) < _MARGINAL * abs(poles).max(), poles - poles.real, poles)
        unstable, unit, decay = poles[poles.real >= 0], " 1/s", -poles.real.max()
    else:
        system = SampledSystem(a, b, timing, model.time_base)
        poles = np.linalg.eigvals(system.closed(gain)[0])
        unstable, unit = poles[np.abs(poles) >= 1], " a step"
        decay = -np.log(max(np.abs(poles).max(), 0.5)) / timing.period
    if len(unstable):
        shown = ", ".join(
            f"{p.real:.3g} ± {p.imag:.3g}i" if p.imag else f"{p.real:.3g}" for p in unstable if p.imag >= 0
        )
        place = _place(model, rest)
        raise loop.failure(f"the linearised loop is not stable at {place}: it has the poles {shown}{unit}")
    if timing is None:
        cost = solve_continuous_lyapunov((a - b @ gain).T, -q - gain.T @ r @ gain)
    else:
        cost = system.cost(gain, np.diag([*np.diag(q), *np.diag(r)]), 1.0)
    sizes = np.concatenate([x, np.tile(u, timing.depth if timing else 0)])
    return lqr.quadratic_design(problem, model, policy, cost / np.outer(sizes, sizes), rest), float(decay)


def box_price(controller: Controller | Policy | None) -> float:
    """About how many times as long the prover takes over one box as with a trained controller."""
    layers = controller.layers if isinstance(controller, Policy) else ()
    return 1.0 + sum(layer.weight.size for layer in layers) / 3000


def verdict_by_simulation(problem: Problem, model: Model, policy: Policy) -> str:
    """For a stable loop without a proof."""
    if (start := _Loop(problem, model, policy).failing_start()) is not None:
        return f"in simulation the loop does not settle from {_place(model, start)}"
    verdict = "in simulation the controller seems to work near the equilibrium, but no proof was found"
    fastest = 2 * first_design(problem, model, policy)[1]  # V is quadratic in the slowest mode
    if (asked := problem.synthesis.decay_rate or 0.0) < fastest:
        return verdict
    return f"{verdict}; its slowest pole lets V fall at only {fastest:.3g} /s, and decay_rate asks {asked:g}"


def offset_note(design: Design) -> tuple[str, ...]:
    offset = design.centre - design.model.state_equilibrium
    if not (np.abs(offset) > 1e-6 * np.ptp(design.problem.ranges, axis=1)).any():
        return ()
    return (
        f"The controller rests at {_place(design.model, design.centre)}, beside the equilibrium. "
        "The inner set lies around that state, and the final error counts the offset.",
    )


def _place(model: Model, state: Array) -> str:
    state = np.where(np.abs(state) < 1e-12, 0.0, state)
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.states, state, strict=True))


class _Loop:
    """The policy on the nominal plant without friction, with the problem's period and delay."""

    def __init__(self, problem: Problem, model: Model, policy: Policy) -> None:
        self.problem, self.model, self.policy = problem, model.smooth(at_rest=False), policy
        self.sizes = lqr.scales(problem, model)

    def slope(self, states: Array, inputs: Array) -> Array:
        return on_rows(self.model.derivative, states, inputs)

    @np.errstate(all="ignore")
    def rest(self) -> Array | None:
        """Where a run from the equilibrium ends; failing that, the nearest root."""
        from scipy.optimize import least_squares

        centre, (low, high), sizes = self.model.state_equilibrium, self.problem.ranges.T, self.sizes[0]

        def drift(state: Array) -> Array:
            return np.nan_to_num(self.slope(state, self.policy(state)) / sizes, nan=1e6)

        ends, settled = self.run(centre + 1e-3 * sizes[None])
        for start in (*ends[settled], centre):
            root: Array = least_squares(drift, start, x_scale=sizes, xtol=1e-14, ftol=1e-14, gtol=1e-14).x
            scale = np.abs(drift(root + 1e-3 * sizes)).max()
            if np.abs(drift(root)).max() <= 1e-4 * scale and ((low < root) & (root < high)).all():
                return root
        return None

    @np.errstate(all="ignore")
    def run(self, starts: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Where the starts end, and whether each has settled within the ranges."""
        a, b, gain = lqr.linearised_loop(self.problem, self.model, self.policy, self.model.state_equilibrium)
        rates = np.abs(np.linalg.eigvals(np.nan_to_num([a, a - b @ gain])))
        timing = timing_of(self.problem, self.model)
        step = timing.step or 0.2 / (rates.max() or 1.0)
        if not timing.step and timing.period > step / 8:
            step = timing.period / np.ceil(timing.period / step)
        hold, late = max(round(timing.period / step), 1), round((timing.delay + max(timing.lags)) / step)
        (low, high), states, inside = self.problem.ranges.T, starts, np.ones(len(starts), bool)
        commands, moves = [self.policy(starts)] * late, []

        def field(control: Array, states: Array, _: float) -> Array:
            return self.slope(states, control)

        for k in range(_STEPS):
            commands.append(self.policy(states) if k % hold == 0 else commands[-1])
            change = timing.time_base.advanced(partial(field, commands[k]), states, step) - states
            states = np.where(inside[:, None], states + change, states)
            inside &= ((low <= states) & (states <= high)).all(axis=1)
            moves.append(np.abs(change / self.sizes[0]).max(axis=1))
            if not inside.any() or (k > 50 and np.max(moves[-20:]) < 1e-9):
                break
        return states, inside & (
            np.max(moves[-len(moves) // 8 :], axis=0) <= 0.2 * np.max(moves, axis=0) + 1e-9
        )

    def failing_start(self) -> Array | None:
        """The nearest to the equilibrium, of some within a tenth of the ranges."""
        shares = np.random.default_rng(0).uniform(-1, 1, (_STARTS, len(self.model.states)))
        starts = (
            self.model.state_equilibrium + shares * np.geomspace(0.005, 0.1, _STARTS)[:, None] * self.sizes[0]
        )
        starts = starts.clip(*self.problem.ranges.T)
        return next(iter(starts[~self.run(starts)[1]]), None)

    def failure(self, reason: str) -> Unstable:
        model, parts, start = self.model, [reason], self.failing_start()
        if start is not None:
            parts.append(f"in simulation it does not settle from {_place(model, start)}")
        given = self.policy(model.state_equilibrium)
        parts += [
            f"at the equilibrium the controller gives {name} = {value:.4g}, but the plant needs {needed:.4g}"
            for name, value, needed, size in zip(
                model.inputs, given, model.input_equilibrium, self.sizes[1], strict=True
            )
            if abs(value - needed) > 0.25 * size
        ]
        if self.policy.layers:
            parts.append("check the order of the observations, and the sign and scale of the laws")
        return Unstable("; ".join(parts), start)
