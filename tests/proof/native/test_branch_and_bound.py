"""The branch and bound on claims whose truth is known."""

import numpy as np
import pytest
from paper_networks import load

from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.proof.chain import state_at, whole_box_claims
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native import branch_and_bound, kernels
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.level_search.proof_cost import estimate_boxes
from ddneural.system.terms import parse_term


def claim(goal, given=(), box=((-1, 1), (-1, 1)), slight=0):
    graph = Graph()
    signals = dict(zip("xyzw", graph.variables(len(box)), strict=False))
    goal, *given = (parse_term(text, signals).evaluate(graph, signals) for text in (goal, *given))
    return Claim("test", np.array(box, dtype=float), tuple(given), goal, tuple(signals.values()), slight)


def decide(*args, **kwargs):
    return NativeBackend(max_boxes=3_000_000)(claim(*args, **kwargs), Budget())


@pytest.mark.parametrize(
    ("expression", "given", "greatest"),
    [
        ("x + y", ["x**2 + y**2 - 0.5"], 1.0),
        ("x*y", ["x**2 + y**2 - 0.5"], 0.25),
        ("-x**2 - y**2", ["0.5 - x - y"], -0.125),
        ("x", ["x**3 - 0.125"], 0.5),
        ("x - y", ["x - 0.3", "-0.2 - y"], 0.5),
        ("sin(7*x) * cos(5*y - 1)", [], 1.0),
        ("exp(-1e6 * ((x - 0.123)**2 + (y + 0.777)**2))", [], 1.0),
        ("tanh(40*x) - abs(y - 0.3)", [], 1.0),
        ("x + y", [], 2.0),
    ],
)
def test_the_verdict_turns_at_the_true_maximum(expression, given, greatest):
    assert decide(f"{expression} - ({greatest + 1e-7})", given).proved
    answer = decide(f"{expression} - ({greatest - 1e-7})", given)
    assert answer.verdict == "counterexample"
    signals = {"x": answer.point[:1], "y": answer.point[1:]}
    value, *conditions = (parse_term(t, signals).evaluate(NUMPY, signals)[0] for t in (expression, *given))
    assert value > greatest - 1e-7 and all(condition <= 0 for condition in conditions)


def test_a_box_narrowed_to_a_point_is_judged_again():
    assert decide("x + y - 2").verdict == "undecided"
    assert decide("x + y - 2", ["0.5 - exp(-50*x**2*y**2)"]).proved


def test_a_side_whose_slope_an_affine_condition_cancels_is_still_cut():
    given = ["0.5 - exp(-50*x**2)", "x - y - 2*z + w - 0.6"]
    answer = decide("x + y + z + w - 0.45", given, box=((-1, 1), *[(-0.1, 0.1)] * 3))
    assert answer.proved and answer.boxes < 1000


def test_a_condition_that_changes_sign_does_not_starve_the_sides_that_another_needs():
    """The second condition cancels the goal's slope and leaves it near zero; only the first settles it."""
    plane = "x + 0.02*y - 0.01*z + 0.01*w - 0.9"
    answer = decide(f"{plane} + 0.01*y*w + 0.01*z**2", ["0.5 - exp(-4*x**2)", plane], box=[(-3, 3)] * 4)
    assert answer.proved and answer.boxes < 1000


def test_a_side_is_cut_whose_effect_hides_behind_two_constant_enclosures():
    """Over so wide a range each tanh is enclosed by a constant, which has no slope along y."""
    switch = "tanh(30*tanh(40*y))"
    answer = decide(f"({switch} + sin(x*z))**2 - {switch}**2 - 3", box=[(-1, 1)] * 3)
    assert answer.proved and answer.boxes < 200


@pytest.mark.parametrize("seed", range(40))
def test_a_point_that_breaks_a_claim_is_never_lost(seed):
    """The claim fails only near one random point, which lies on the edge of both conditions."""
    rng = np.random.default_rng(seed)
    point = rng.uniform(-1, 1, 3)
    x, y, z = (f"({name} - ({value:.17g}))" for name, value in zip("xyz", point, strict=True))
    a, b, c = (rng.uniform(-2, 2, 3).round(2) for _ in range(3))
    first = f"{a[0]}*{x} + {a[1]}*sin(3*{y}) + {a[2]}*{z}**3 + {c[0]}*{x}*{y}"
    second = f"{b[0]}*tanh(4*{x}) + {b[1]}*{y} + {b[2]}*{z} + {c[1]}*{z}*{x}**2"
    goal = f"1e-9 + 3*({first}) + {abs(c[2])}*({second}) - {x}**2 - {y}**2 - {z}**2"
    assert not decide(goal, [first, second], box=[(-1, 1)] * 3).proved
    assert decide(f"{goal} - 1e-4", [first, second], box=[(-1, 1)] * 3).proved


@pytest.mark.parametrize(
    ("goal", "given", "box"),
    [
        ("-(x - 0.3)**2", [], [(-1, 1)]),
        ("x - 1", [], [(-1, 1)]),
        ("x - 0.3", ["x - 0.3"], [(-1, 1)]),
        ("1", ["x - 0.3", "0.3 - x"], [(-1, 1)]),
        ("1", ["x - 1000000.1", "1000000.1 - x"], [(1e6, 1e6 + 1)]),
        ("0", [], [(0, 0)]),
    ],
)
def test_equality_at_one_point_is_not_a_proof(goal, given, box):
    assert not decide(goal, given, box).proved


@pytest.mark.parametrize(
    "goal", ["tanh(1/(x - 0.3)) - 2", "-exp(2000*x) - 1", "-sqrt(x) - 1", "log(x**2) - 5"]
)
def test_a_pole_or_an_overflow_is_undecided_unless_it_is_excluded(goal):
    answer = decide(goal)
    assert answer.verdict == "undecided" and "pole" in answer.reason
    assert decide(goal, ["0.1 - x", "x - 0.2"]).proved


def test_an_undefined_condition_excludes_nothing():
    assert not decide("1", ["sqrt(x - 2) + 1"]).proved


def test_slight_variables_count():
    assert decide("x + 0.1*y - 1.11", slight=1).proved
    assert not decide("x + 0.1*y - 1.09", slight=1).proved
    assert not decide("x + 0.1*y - 1.11", box=((-1, 1), (-2, 2)), slight=1).proved


@pytest.mark.parametrize("side", [(1, -1), (0, np.inf), (np.nan, 1)])
def test_a_malformed_box_is_undecided(side):
    assert decide("-1", box=[side]).verdict == "undecided"


HARD = "sin(9*x + 3*w) * sin(9*y - 2*x) * sin(9*z + y) * sin(5*w + z) - 1.01", (), [(-1, 1)] * 4


def test_running_out_of_time_or_boxes_is_undecided():
    stopped = Budget()
    stopped.stop()
    for budget, cause in ((stopped, "interrupted"), (Budget(0.0), "time limit")):
        answer = NativeBackend()(claim("-1"), budget)
        assert answer.verdict == "undecided" and cause in answer.reason
    assert NativeBackend(max_boxes=1000)(claim(*HARD), Budget()).verdict == "undecided"


def test_the_search_does_not_depend_on_the_number_of_threads_and_its_size_can_be_foreseen():
    one, three = (NativeBackend(threads)(claim(*HARD), Budget()) for threads in (1, 3))
    assert one.proved and three.proved and one.boxes == three.boxes > 50_000
    assert 0.5 < estimate_boxes(claim(*HARD), lambda points: points[:, 0]) / one.boxes < 2


@pytest.mark.parametrize(
    "place", [(-0.93, -0.91, -0.95, -0.9), (-0.93, -0.91, -0.95, 0), (0.1, 0.87, 0.63, -0.99)]
)
def test_a_late_counterexample_in_a_long_search_is_found(place):
    distance = " + ".join(f"({name} - {value})**2" for name, value in zip("xyzw", place, strict=True))
    bumped = claim(f"{HARD[0]} + 3*exp(-1e4 * ({distance}))", *HARD[1:])
    assert NativeBackend()(bumped, Budget()).verdict == "counterexample"


def test_every_open_box_comes_back_and_a_failed_task_ends_the_search(monkeypatch):
    settled = []

    def halve(task):
        low, high = task.boxes[:, 0].T
        wide, middle = high - low > 2.0**-14, (low + high) / 2
        settled.append((high - low)[~wide].sum())
        halves = np.vstack([np.c_[low, middle][wide], np.c_[middle, high][wide]])
        return branch_and_bound.Outcome(kernels.RUNNING, halves[:, None], len(low))

    monkeypatch.setattr(branch_and_bound, "run_task", halve)
    assert decide("-1", box=[(0, 1)]).proved and sum(settled) == 1
    statuses = iter([kernels.TOO_FINE])
    monkeypatch.setattr(
        branch_and_bound,
        "run_task",
        lambda task: branch_and_bound.Outcome(
            status := next(statuses, kernels.RUNNING), task.boxes[:status], 1
        ),
    )
    assert decide("-1").verdict == "undecided"


@pytest.mark.parametrize(("name", "holds"), [("pendulum", True), ("lorenz", True), ("maglev", False)])
def test_the_papers_networks(shared, name, holds):
    design, radius = load(shared, name)
    positive, decreasing = whole_box_claims(design, radius)
    assert NativeBackend()(positive, Budget()).proved
    answer = NativeBackend()(decreasing, Budget())
    assert answer.verdict == ("proved" if holds else "counterexample")
    if not holds:
        state = state_at(decreasing, answer.point)
        step = 1e-9 * design.model(state, design.controller(state))
        assert design.lyapunov(state + step) > design.lyapunov(state - step)
