"""The claims that a level set of V holds the start and keeps the constraints, whatever makes it invariant."""

import math
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array, exact_inverse
from ddneural.proof.certificate import Core
from ddneural.proof.conditions import Space
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.system.constraints import Constraint
from ddneural.system.design import Design

DEMANDS = frozenset({"constraints", "start"})
"""What a method proves by `demand_claims`, if there is no `start_flaw`."""


def demand_claims(design: Design, level: float, highest: float) -> list[Claim]:
    """For a certified set of this level, from which V does not rise above `highest`."""
    return start_claims(design, level) + constraint_claims(design, highest)


def start_flaw(design: Design) -> str | None:
    """An angle's range may have been narrowed since the problem was read."""
    specification = design.specification
    if specification.start is None:
        return None
    rows = zip(specification.names, specification.start, specification.ranges, strict=True)
    for name, start, (low, high) in rows:
        if not low <= start[0] <= start[1] <= high:
            return f"the start of {name} does not lie within the range that is proved, [{low:g}, {high:g}]"
    return None


def start_claims(design: Design, level: float) -> list[Claim]:
    """V < level all over the start. That it lies within the ranges is `start_flaw`'s to check."""
    if (start := design.specification.start) is None:
        return []
    graph = Graph()
    state = graph.variables(len(start))
    goal = design.lyapunov.evaluate(graph, state) - graph.number(level)
    return [Claim("the certified set holding the start", start, (), goal, tuple(state))]


def start_constraint_claims(design: Design) -> list[Claim]:
    """The start keeps each constraint. That needs a proof of its own where the constraints cut the set."""
    if (start := design.specification.start) is None:
        return []
    graph = Graph()
    state = graph.variables(len(start))
    values = design.specification.constraints(graph, state).items()
    return [
        Claim(f"the constraint {name} in the start", start, (), row, tuple(state)) for name, row in values
    ]


def constraint_claims(design: Design, level: float) -> list[Claim]:
    """Each constraint is defined and kept wherever the state is within its ranges and V ≤ level."""
    return [
        _in_shadow(design, wall, level) or _in_level_set(design, wall, level)
        for wall in design.specification.walls
    ]


def ball_claims(design: Design, core: Core) -> list[Claim]:
    """Each constraint is kept all over the local condition's ball."""
    graph, n = Graph(), len(core.frame)
    z, radius = graph.variables(n), graph.number(core.radius)
    state = graph.column(design.specification.goal) + graph.matmul(core.frame, z)
    box, given = np.tile((-core.radius, core.radius), (n, 1)), (graph.total(z * z) - radius * radius,)
    return [
        Claim(f"the constraint {name} near the equilibrium", box, given, value, tuple(state))
        for name, value in design.specification.constraints(graph, state).items()
    ]


def _in_level_set(design: Design, wall: Constraint, level: float) -> Claim:
    space = Space(design, np.eye(len(design.model.states)))
    return space.claim(f"the constraint {wall.name}", wall.evaluate(space.graph, space.state), level)


def _in_shadow(design: Design, wall: Constraint, level: float) -> Claim | None:
    """For an ellipsoid, the same claim in the constraint's own states alone, however many others there are.

    With V = zᵀ P z, the least V for given z_S is z_Sᵀ Q z_S, where Q is the inverse of (P⁻¹)_SS.
    """
    lyapunov, used = design.lyapunov, [i for i, name in enumerate(wall.states) if name in wall.term.names]
    root, scaling = lyapunov.network.linear, lyapunov.scaling
    if not (design.is_quadratic and root.shape == (len(wall.states),) * 2 and np.isfinite(root).all()):
        return None
    try:
        rows = exact_inverse(root)[used]
        exact = _fraction_inverse(rows @ rows.T)
        form = exact.astype(float)
    except (ZeroDivisionError, OverflowError):
        return None
    ranges, graph = design.specification.ranges[used], Graph()
    offsets = _fractions(ranges) - _fractions(scaling.centre[used])[:, None]
    reach = np.abs(offsets * _fractions(scaling.gain[used])[:, None]).max(axis=1)
    # Within the ranges, rounding Q changes the form by no more than is added to the level here.
    top = math.nextafter(float(Fraction(level) + reach @ np.abs(exact - _fractions(form)) @ reach), math.inf)
    state = graph.column(scaling.centre)
    state[used] = graph.variables(len(used))
    z = scaling.normalise(graph, state)[used]
    given = (graph.total(z * graph.matmul(form, z)) - graph.number(top),)
    return Claim(f"the constraint {wall.name}", ranges, given, wall.evaluate(graph, state), tuple(state))


def _fractions(values: Array) -> Array:
    return np.asarray(np.vectorize(Fraction, otypes=[object])(values))


def _fraction_inverse(matrix: Array) -> Array:
    """Of a positive definite matrix of fractions, which needs no pivoting."""
    n = len(matrix)
    rows = np.hstack([matrix, _fractions(np.eye(n))])
    for i in range(n):
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, n:]
