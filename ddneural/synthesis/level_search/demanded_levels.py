"""The highest level that keeps the constraints, and the lowest that holds the start, from samples."""

import numpy as np
from scipy.optimize import minimize

from ddneural.algebra import Array
from ddneural.synthesis.level_search.worst_points import NoProposal, climb
from ddneural.system.constraints import Constraint, state_text, wall_scales
from ddneural.system.design import Design

_POINTS_A_STATE, _HALVINGS, _BEHIND = 1000, 20, 1e-5


def wall_level(design: Design, suspects: Array | None = None) -> float:
    """The least V at a state within the ranges that breaks a constraint; infinite if none is found."""
    return min((float(design.lyapunov(state)) for state in wall_contacts(design, suspects)), default=np.inf)


def wall_contacts(design: Design, suspects: Array | None = None) -> list[Array]:
    """For each constraint that can be broken within the ranges, where a growing level set first meets it."""
    states = (_contact(design, wall, suspects) for wall in design.specification.walls)
    return [state for state in states if state is not None]


def start_peak(design: Design) -> tuple[float, Array | None]:
    """The highest V in the start, and the state that has it; zero and None without a start."""
    if (box := design.specification.start) is None:
        return 0.0, None
    random = np.random.default_rng(0)
    states, level = climb(design.lyapunov, start_states(box, 500 * len(box), random), box, random)
    return level, states[0]


def require_start(design: Design, level: float) -> None:
    """Raises `NoProposal` if a state of the start lies above this level."""
    peak, state = start_peak(design)
    if state is not None and not peak < level:
        raise NoProposal(
            f"the largest set that was found does not hold the start: V is {peak / level:.3g} times its "
            f"level at {state_text(design.specification.names, state)}; narrow 'start'",
            state,
        )


def start_states(box: Array, count: int, random: np.random.Generator) -> Array:
    """One a row. Half are corners, and most of the others lie on faces."""
    shares = random.uniform(-0.5, 1.5, (count, len(box))).clip(0.0, 1.0)
    shares[::2] = shares[::2].round()
    return np.asarray(box[:, 0] + shares * (box[:, 1] - box[:, 0])).clip(box[:, 0], box[:, 1])


def _contact(design: Design, wall: Constraint, suspects: Array | None) -> Array | None:
    ranges, centre, random = design.specification.ranges, design.centre, np.random.default_rng(0)
    states = random.uniform(ranges[:, 0], ranges[:, 1], (_POINTS_A_STATE * len(ranges), len(ranges)))
    states = states if suspects is None else np.vstack([states, suspects])
    # Even samples can miss a small obstacle, so some of them are first moved towards it.
    states = np.vstack([states, climb(lambda x: wall(x.T).clip(max=1e100), states, ranges, random)[0]])
    if not len(states := states[wall(states.T) >= 0]):
        return None

    def drawn_in(trials: Array) -> Array:
        """Each to where its ray from the centre meets the wall."""
        near, far = np.broadcast_to(centre, trials.shape), trials
        for _ in range(_HALVINGS):
            broken = (wall((middle := (near + far) / 2).T) >= 0)[:, None]
            near, far = np.where(broken, near, middle), np.where(broken, middle, far)
        return far

    def depth(trials: Array) -> Array:
        return np.where(wall((ends := drawn_in(trials)).T) >= 0, -design.lyapunov(ends), -np.inf)

    # A random search finds the right part of the wall. In many states, only a slope finds the very point.
    best, widths = drawn_in(climb(depth, states, ranges, random)[0][:1])[0], np.ptp(ranges, axis=1)
    scale, unit = wall_scales([wall], ranges)[0], design.lyapunov(best)
    polished = minimize(
        lambda z: design.lyapunov(z * widths) / unit,
        best / widths,
        method="SLSQP",
        bounds=ranges / widths[:, None],
        constraints={"type": "ineq", "fun": lambda z: scale * wall((z * widths)[:, None]) - _BEHIND},
    ).x
    found = np.vstack([best, (polished * widths).clip(*ranges.T)])
    return np.asarray(drawn_in(found)[np.argmax(np.nan_to_num(depth(found), nan=-np.inf))])
