"""The enclosure of one hold, against a high-precision solution of a plant that is written out by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_designs import plant, typed

from ddneural.algebra import NUMPY
from ddneural.system.flow import DrawnPlant, Flow, Integration, discrete_step

RUNS, HOLD, LIMITS = 200, 0.2, np.array([[-1.0, 2.0]])
SHARES = np.linspace(0, 1, 5)


def corners(random, columns=RUNS):
    return lambda count: random.choice([-1.0, 1.0], (count, columns))


def machine(random, stiffness, errors, operator="der"):
    """Two coupled equations. The true x' takes five signs: friction, two forces and two disturbances."""
    a, b, c = random.uniform(0.2, 0.6, 3) * random.choice([-1, 1], 3)
    friction, forces, disturbances = (errors * random.uniform(0.2, 0.5, size) for size in (1, 2, 2))
    _, model = typed(
        f"(2 + a*cos(y))*{operator}(x) + b*{operator}(y) = m*(u + 0.2*u**2) - x + c*sin(3*y) "
        "- r*(1 + y)*sign(x)",
        f"b*{operator}(x) + (2 + x)*{operator}(y) = x**2 - k*y",
        states={"x": {"disturbance": disturbances[0]}, "y": {"disturbance": disturbances[1]}},
        u={"equilibrium": 0},
        model={"disturbances": list(forces)},
        parameters={"a": a, "b": b, "c": c, "r": friction[0], "k": stiffness, "m": [0.5, 1.5]},
    )

    def velocity(state, u, signs):
        (x, y), ones = state, np.ones(state.shape[1])
        mass = np.array([[2 + a * np.cos(y), b * ones], [b * ones, 2 + x]]).transpose(2, 0, 1)
        first = 1.5 * (u + 0.2 * u**2) - x + c * np.sin(3 * y) - friction * (1 + y) * signs[0]
        force = np.array([first, x**2 - stiffness * y]) + forces[:, None] * signs[1:3]
        return np.linalg.solve(mass, force.T[..., None])[..., 0].T + disturbances[:, None] * signs[3:5]

    return model, velocity


def library(random, stiffness, errors):
    """The same for a library, with friction whose size is uncertain."""
    a, b = random.uniform(-2, 2, 2)
    _, model = plant(
        {"x": {"x": a, "sin(y)": b, "u": 1, "sign(x)": -0.3 * errors}, "y": {"y": -stiffness / 2, "x*u": 1}},
        spreads=[([[errors], [0]], [[1, 0, 0, 0.2, 0, 0]]), ([[0], [errors]], [[0, 0, 0.5, 0, 0, 0]])],
        bounds={"disturbance": [0.0, 0.2 * errors]},
    )

    def velocity(state, u, signs):
        x, y = state
        unknown = [-0.3 * signs[0] + signs[1] * (x + 0.2 * signs[0]), 0.5 * u * signs[2] + 0.2 * signs[3]]
        return np.array([a * x + b * np.sin(y) + u, -stiffness / 2 * y + x * u]) + errors * np.array(unknown)

    return model, velocity


def narrowest_flow(model, start, control, integration, limits, random):
    """A flow whose tube only just meets the condition that the prover checks."""
    tube, draw, shares = np.full((2, 2), 1e-9), corners(random, 300), np.resize(SHARES, 300)
    heaviest = DrawnPlant(NUMPY, model, lambda count: np.ones((count, 1)))
    for _ in range(200):
        flow = Flow(heaviest, start[:, None], control[:, None], np.array([HOLD]), integration, tube, limits)
        wider = tube.copy()
        for i, piece, sign in np.ndindex(2, flow.pieces, 2):
            excess = flow.defect(piece, shares, i, 2.0 * sign - 1, draw) - flow.wall_slope(piece, shares, i)
            part = (piece + shares) / flow.pieces
            if (first := excess[part == 0].max(initial=0)) > 0:
                wider[i, 0] = max(wider[i, 0], 1.02 * (tube[i, 0] + first))
            elif (later := (excess[part > 0] / part[part > 0]).max()) > 0:
                wider[i, 1] = max(wider[i, 1], 1.02 * (tube[i, 1] + later))
        if (wider == tube).all():
            return flow
        tube = wider
    raise AssertionError("no tube holds the remainder")


def true_paths(flow, velocity, start, control, random):
    """(piece, share, x, x') along runs whose unknowns sit at corners; in half of them they switch."""
    state, steady = np.tile(start[:, None], RUNS), corners(random)(6)
    for piece, k in np.ndindex(flow.pieces, len(SHARES) - 1):
        signs = np.where(np.arange(RUNS) % 2, steady, corners(random)(6))
        u = control if flow.limits is None else LIMITS.mean() + np.ptp(LIMITS) / 2 * signs[5]
        state = (
            solve_ivp(
                lambda _, flat, u=u, signs=signs: velocity(flat.reshape(2, -1), u, signs).ravel(),
                HOLD / flow.pieces * SHARES[k : k + 2],
                state.ravel(),
                "DOP853",
                rtol=1e-12,
                atol=1e-13,
            )
            .y[:, -1]
            .reshape(2, -1)
        )
        yield piece, SHARES[k + 1 : k + 2], state, velocity(state, u, signs)


@pytest.mark.parametrize("family", [machine, library])
@pytest.mark.parametrize(
    ("seed", "stiffness", "errors", "integration", "starting"),
    [
        (0, 1.0, 0.0, Integration(0, False), False),
        (1, 3.0, 0.0, Integration(1), False),
        (2, 1.0, 1.0, Integration(0), False),
        (3, 2.0, 1.0, Integration(1, False), False),
        (4, 1.0, 0.0, Integration(0), True),
        (5, 2.0, 1.0, Integration(1), True),
        (6, 150.0, 0.0, Integration(3), False),
        (7, 150.0, 0.3, Integration(3), False),
    ],
)
def test_the_enclosure_holds_the_true_path(family, seed, stiffness, errors, integration, starting):
    random = np.random.default_rng(seed)
    model, velocity = family(random, stiffness, errors)
    start, control = random.uniform(-0.5, 0.5, 2), random.uniform(-1, 1, 1) * (not starting)
    flow = narrowest_flow(model, start, control, integration, LIMITS if starting else None, random)
    fullest, draw = 0.0, corners(random, 2000)
    for piece, share, states, velocities in true_paths(flow, velocity, start, control, random):
        middle, radius = flow.box(piece, share)
        assert (np.abs(states - middle) <= radius).all()
        fullest = max(fullest, (np.abs(states - middle) / radius).max())
        # The drawn states fill the box, so a claim about all of them covers the true ones.
        drawn = flow.state(piece, share, draw)
        assert drawn.min(axis=1) == pytest.approx((middle - radius)[:, 0], abs=1e-12)
        assert drawn.max(axis=1) == pytest.approx((middle + radius)[:, 0], abs=1e-12)
        speed, spread = flow.speed(piece, share, draw)
        assert (velocities.max(axis=1) <= (speed + spread).max(axis=1) + 1e-3).all()
        assert (velocities.min(axis=1) >= (speed - spread).min(axis=1) - 1e-3).all()
    assert fullest > (0.1 if stiffness < 10 else 0.001)  # a box of any width would hold the path


@pytest.mark.parametrize("seed", range(3))
def test_the_unknowns_change_between_two_states_by_just_the_stated_distance(seed):
    random = np.random.default_rng(seed)
    model, velocity = machine(random, 1.0, 1.0)
    states, signs = random.uniform(-0.5, 0.5, (2, 2, 1)), corners(random)(5)
    true = [velocity(np.tile(x, RUNS), 0.4, signs) - velocity(x, 0.4, 0 * signs[:, :1]) for x in states]
    heaviest = DrawnPlant(NUMPY, model, lambda count: np.ones((count, 1)))
    here, there = (heaviest.pushes(x, np.array([[0.4]])) for x in states)
    for i in range(2):
        assert here.distance(there, i) == pytest.approx(np.abs(true[0] - true[1])[i].max())


@pytest.mark.parametrize(("refined", "order"), [(False, 2), (True, 3)])
def test_the_polynomial_has_its_stated_order(refined, order):
    one = DrawnPlant(NUMPY, typed("der(x) = x + u")[1], None)

    def error(halvings):
        integration = Integration(halvings, refined)
        flow = Flow(one, np.ones((1, 1)), np.zeros((1, 1)), np.array([0.2]), integration, np.zeros((1, 2)))
        return abs(flow.centre(flow.pieces - 1, None).item() - np.exp(0.2))

    assert error(2) / error(3) == pytest.approx(2**order, rel=0.05)


@pytest.mark.parametrize("step", [1.0, 0.1])
def test_a_discrete_step_spans_just_the_true_next_states(step):
    random = np.random.default_rng(0)
    model, following = machine(random, 1.0, 1.0, "next")
    if step != 1:
        problem, model = typed(
            "next(x) = 0.5*x + u", states={"x": {"disturbance": 0.3}}, model={"step": step}
        )
        assert problem.step == model.step == step
        following = lambda state, u, signs: 0.5 * state + u + 0.3 * signs[:1]  # noqa: E731
    state, control = random.uniform(-0.5, 0.5, (len(model.states), 1)), np.array([[0.4]])
    heaviest = DrawnPlant(NUMPY, model, lambda count: np.ones((count, 1)))
    drawn = discrete_step(heaviest, model.step, state, control, corners(random))
    true = following(np.tile(state, RUNS), 0.4, corners(random)(5))
    assert drawn.min(axis=1) == pytest.approx(true.min(axis=1))
    assert drawn.max(axis=1) == pytest.approx(true.max(axis=1))
