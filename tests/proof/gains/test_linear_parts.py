"""The sampled plant and the sums of its responses, against Arb and against runs."""

import numpy as np
import pytest
from flint import arb_mat

from ddneural.budget import Budget
from ddneural.proof.gains.cells import GoalCells, equal_cells
from ddneural.proof.gains.responses import Horizon, NoProof, Responses, Start
from ddneural.proof.gains.sampled_plant import Exponential, SampledPlant, Schedule
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import around_zero, between, ends
from ddneural.system.timing import Held

SWING = np.array([[0.9, 0.3], [-0.3, 0.9]])


def holds(ball, values):
    low, high = ends(ball)
    return bool(((low <= values) & (values <= high)).all())


def responses(a=SWING, tail=1e-10, frame=0.0, early=0):
    push = Ball.exactly([[0.0], [1.0]])
    start = Start(Ball.exactly(frame * np.eye(2)), push, around_zero([0.0]), early)
    rows = Ball.exactly(np.eye(2)), Ball.exactly(np.zeros((2, 1)))
    return Responses.of(Ball.exactly(a), push, *rows, start, Horizon(tail), Budget())


def run(errors, state=(0.0, 0.0)):
    states = [np.array(state)]
    for error in errors:
        states.append(SWING @ states[-1] + [0.0, error])
    return np.array(states)


@pytest.mark.parametrize("seed", range(4))
def test_the_flow_holds_the_exponential(seed):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.uniform(-3, 3, 3)
    a = (rng.normal(0, 5, (3, 3)) - np.diag([0, 0, 300.0 * (seed % 2)])) * sizes[:, None] / sizes
    flow = Exponential.of(a, 0.125, 0.0, sizes)

    def exact(seconds):
        wide = arb_mat(np.block([[a, np.eye(3)], [np.zeros((3, 6))]]).tolist()) * seconds
        return np.array([[float(entry) for entry in row] for row in wide.exp().tolist()])[:3]

    assert holds(flow.end, exact(0.125)[:, :3]) and holds(flow.integral, exact(0.125)[:, 3:])
    assert (flow.end.radius < 1e-5 * sizes[:, None] / sizes).all()
    count = len(flow.parts.middle)
    for part in (0, count // 3, count - 1):
        assert holds(flow.parts[part], exact(0.125 * (part + 0.99) / count)[:, :3])


def test_an_error_that_changes_within_a_period_moves_more_than_its_mean():
    plant = SampledPlant.of(
        np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), Held((0.0,), 1.0), np.ones(2)
    )
    # A force of 1 and then of −1 has no mean, and moves the mass by a quarter.
    assert holds(plant.tilted[:, 1], [0.25, 0.0]) and plant.uneven[0, 1] < 0.02
    # A mode that dies at once is moved by the last moment's force, and not by the mean.
    fast = SampledPlant.of(np.array([[-40.0]]), np.ones((1, 1)), Held((0.0,), 1.0), np.ones(1))
    most = (1 - (1 + np.log(40)) / 40) / 20
    assert most <= fast.tilted.size[0, 0] + fast.uneven[0, 0] < 1.2 * most


def test_a_delay_between_samples_splits_the_period():
    plant = SampledPlant.of(np.zeros((1, 1)), np.ones((1, 1)), Held((0.25,), 1.0, 2.0), np.ones(1))
    assert holds(plant.felt[2], 0.75) and holds(plant.felt[3], 0.25)
    jittery = Schedule.of(Held((0.0,), 1.0, 2.25, 0.01), 0.0)
    assert jittery.others == (1, 3, 4) and jittery.slip >= 0.04


def test_samples_that_hide_a_swing_are_no_rest():
    turn = np.array([[0.0, 2 * np.pi], [-2 * np.pi, 0.0]])
    hidden, seen = (SampledPlant.of(turn, np.eye(2)[:, :1], Held((0.0,), h), np.ones(2)) for h in (1.0, 0.3))
    assert seen.rests_with_samples and not hidden.rests_with_samples


def test_the_worst_signs_reach_the_sum():
    worst = run(np.sign(run([1.0] + [0.0] * 399)[::-1, 0]))[400, 0]
    assert worst <= responses().peak[0, 0] <= 1.0001 * worst


def test_the_leak_holds_what_a_short_sum_leaves_out():
    short, whole = responses(tail=0.3), responses().peak[:, 0]
    assert (short.peak[:, 0] < 0.95 * whole).all()
    assert (short.peak[:, 0] + short.leaked(around_zero(whole)).radius >= whole).all()


def test_a_start_and_a_one_sided_error_are_bounded_at_every_update():
    sums = responses(frame=2.0)
    low, high = np.zeros((1, len(sums.last), 1)), np.ones((1, len(sums.last), 1))
    bound = sums.from_start(low, high, high[..., 0], around_zero(np.zeros((1, 0))), slice(0, 0), np.zeros(1))
    rng = np.random.default_rng(0)
    turns = np.exp(1j * rng.uniform(0, 7, 300))
    runs = [run(np.sin(0.32 * np.arange(60) + 9 * t.real) > 0, (2 * t.real, 2 * t.imag)) for t in turns]
    assert holds(bound, np.vstack(runs)) and np.vstack(runs)[:, 0].max() > 0.85 * ends(bound)[1][0, 0]


def test_a_slow_error_acts_by_its_value_and_its_drift():
    sums, wave = responses(), np.sin(0.05 * np.arange(400) + 1.5)
    none = np.zeros((1, len(sums.last), 1))
    by_value = sums.from_start(none, none, none[..., 0], around_zero([[1.0]]), slice(0, 1), np.zeros(1))
    assert holds(by_value + around_zero(0.05 * sums.by_drift[:, 0]), run(wave))
    assert holds(by_value, run(np.ones(100))) and by_value.size[0, 0] < 0.6 * sums.peak[0, 0]


def test_an_early_error_acts_only_for_its_updates():
    sums = responses(early=3)
    none = np.zeros((1, len(sums.last), 1))
    bound = sums.from_start(none, none, none[..., 0], around_zero(np.zeros((1, 0))), slice(0, 0), np.ones(1))
    assert holds(bound, run([1.0] * 3 + [0.0] * 200)) and bound.size[0, 0] < 0.25 * sums.peak[0, 0]


def test_an_unstable_loop_has_no_sums():
    with pytest.raises(NoProof, match="not stable"):
        responses(1.1 * SWING)


@pytest.mark.parametrize("seed", range(3))
def test_a_walking_goal_was_where_its_cells_say(seed):
    rng = np.random.default_rng(seed)
    down, up = 10.0 ** rng.uniform(-2.5, -0.7, (2, 10))
    cells = GoalCells(
        equal_cells(np.linspace(0, 1, 11), np.zeros((0, 2))), between(-down[:, None], up[:, None])
    )
    goals, way = [0.5], 1
    for _ in range(4000):
        way, cell = way if rng.random() > 0.02 else -way, min(int(goals[-1] * 10), 9)
        goals.append(np.clip(goals[-1] + (up[cell] if way > 0 else -down[cell]), 0, 1))
    goals, lags = np.array(goals), np.array([0, 1, 3, 10, 40])
    places = np.minimum(goals * 10, 9).astype(int)
    first, last = cells.earlier(lags)
    means = cells.mean_steps(list(range(10)), lags, first, last)
    for k, lag in enumerate(lags):
        now, then = places[lag:], places[: len(places) - lag]
        moved = goals[lag:] - goals[: len(goals) - lag]
        assert ((first[now, k] <= then) & (then <= last[now, k])).all()
        assert ((-lag * means[0][now, k] <= moved) & (moved <= lag * means[1][now, k])).all()
    assert (last - first)[:, 2].max() < 9


def test_the_slope_across_a_kink_is_bounded():
    graph = Graph()
    x = graph.variables(1)
    drag = Enclosed(graph, x * graph.apply("abs", x), 1)
    across, beside = (drag.steepness(between([[low]], [[2.0]]), x).item() for low in (-1.0, 1.0))
    assert 4 <= beside < 4.01 and 4 <= across < 4.5
