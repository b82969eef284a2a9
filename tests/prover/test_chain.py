"""Each step of the proof has a case in which it, and nothing else, must refuse."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_designs import linear_design, plant

from ddneural.budget import Budget
from ddneural.certificate import Stage
from ddneural.certify import certify, recheck
from ddneural.model import Spread
from ddneural.networks import Scaling
from ddneural.pacing import slowest_period
from ddneural.problem import Deployment
from ddneural.prover import conditions
from ddneural.prover.chain import claims
from ddneural.prover.graph import Graph
from ddneural.prover.local import LocalLoop, _constants, _positive_definite, smooth_pieces
from ddneural.prover.search import NativeBackend

UNSTABLE = {"x": {"x": 1, "u": 1}, "y": {"y": -1}}
SAMPLED = {"period": 0.02, "delay": 0.01}
CASES = {
    "nominal": {},
    "spread": {"spreads": [([[1], [0]], [[0.3, 0, 0]])]},
    "energy": {"spreads": [(0.3 * np.eye(2), 0.6 * np.eye(3))]},
    "disturbed": {"bounds": {"disturbance": [0.2, 0.1]}},
    "noisy": {"bounds": {"noise": [0.05, 0.0]}},
    "deployed": {"deployment": SAMPLED},
}


def design_of(equations=UNSTABLE, **options):
    return linear_design(*plant(equations, **options), gain=[3, 0])


@cache
def proved(case):
    design = design_of(**CASES[case])
    certificate = certify(design, Budget())
    assert certificate.certified, certificate.reason
    return design, certificate.witness


def refusal(design, witness):
    certificate = recheck(design, witness, Budget())
    assert not certificate.certified and certificate.level == 0 and certificate.volume == 0
    return certificate.reason


def failing(design, witness):
    return {c.name for c in claims(design, witness) if not NativeBackend()(c, Budget()).proved}


def with_stage(witness, k, **changes):
    stages = list(witness.stages)
    stages[k] = replace(stages[k], **changes)
    return replace(witness, stages=tuple(stages))


@pytest.mark.parametrize("case", CASES)
def test_the_unit_disc_is_certified(case):
    design, witness = proved(case)
    certificate = recheck(design, witness, Budget())
    assert certificate.certified and 0.98 < witness.guard_level < 1
    assert certificate.volume == pytest.approx(np.pi * witness.level, rel=0.005)
    assert certificate.inner_volume == pytest.approx(np.pi * witness.inner_level, rel=0.005)
    assert (witness.inner_level > 0) == (case in ("disturbed", "noisy", "deployed"))
    assert 0 < certificate.decay_rate < 2


@pytest.mark.parametrize("name", "xy")
@pytest.mark.parametrize("ends", [(-0.9, 1.0), (-1.0, 0.9)])
def test_link_1_alone_fails_on_any_one_face(name, ends):
    design, witness = design_of(ranges={name: ends}), proved("nominal")[1]
    assert "link 1" in refusal(design, witness)
    (only,) = failing(design, witness)
    assert f"{name} = {min(ends, key=abs)}" in only


@pytest.mark.parametrize(
    "place", ["(x - 0.5)**2 + (y - 0.4)**2", "(x + 0.99)**2 + y**2", "x**2 + (y + 0.3)**2"]
)
def test_link_2_alone_fails_on_a_sliver_that_sampling_misses(place):
    spike = f"exp(-1e11 * ({place}))"
    design = design_of({"x": {"x": 1, "u": 1, f"x*{spike}": 20}, "y": {"y": -1, f"y*{spike}": 20}})
    witness = proved("nominal")[1]
    states = np.random.default_rng(0).uniform(-1, 1, (500_000, 2))
    assert ((states * design.model(states, design.controller(states))).sum(axis=1) < 0).all()
    assert failing(design, witness) == {"link 2 (V decreases)"}
    assert not recheck(design, witness, Budget()).certified
    # Left to choose the level, it may only keep clear of the spike.
    clear = certify(design, Budget())
    assert clear.level < {"(x - 0": 0.41, "(x + 0": 0.9801, "x**2 +": 0.09}[place[:6]]


def test_link_3_alone_fails_for_a_small_limit_cycle():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*exp(-1e8*y**2)": 2}})
    witness = proved("nominal")[1]
    witness = replace(witness, core=replace(witness.core, level=1e-3))
    assert not failing(design, witness)
    assert "link 3" in refusal(design, witness)
    assert not certify(design, Budget()).certified


def test_link_3_fails_when_the_innermost_set_leaves_the_ellipsoid():
    design, witness = proved("nominal")
    core = witness.core
    unframe = np.linalg.inv(core.frame)
    least = core.level * np.linalg.eigvalsh(unframe.T @ core.matrix @ unframe)[-1]
    assert recheck(design, replace(witness, core=replace(core, size=1.01 * least)), Budget()).certified
    witness = replace(witness, core=replace(core, size=0.99 * least))
    assert "lies in the local ellipsoid" in refusal(design, witness)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda core: {"size": core.size * 1.2}, "lie in its ball"),
        (lambda core: {"margin": core.margin * 1.3}, "linearised loop"),
        (lambda core: {"matrix": -core.matrix}, "lie in its ball"),
        (lambda core: {"matrix": core.matrix + np.diag([1e-9], 1)}, "symmetric"),
        (lambda core: {"frame": core.frame + np.diag([1e-3], 1)}, "triangular"),
        (lambda core: {"radius": -core.radius}, "positive"),
        (lambda core: {"margin": np.nan}, "link 3"),
        (lambda core: {"margin": -1.0}, "threshold"),
    ],
)
def test_the_sdps_answer_is_checked(change, words):
    design, witness = proved("nominal")
    assert words in refusal(design, replace(witness, core=replace(witness.core, **change(witness.core))))


def unit_core(**changes):
    defaults = {"frame": np.eye(2), "matrix": np.eye(2), "size": 1e-8, "margin": 1.99}
    return replace(proved("nominal")[1].core, **defaults | changes)


@pytest.mark.parametrize(("term", "threshold"), [("y**2", 0.1), ("x*y", 0.1 * 2**0.5), ("y**3", 30**-0.5)])
def test_the_threshold_is_the_papers_with_the_hessian_over_the_whole_ball(term, threshold):
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: 10}}, limits=None)
    loop = LocalLoop(design, np.eye(2))
    assert loop.failure(unit_core(radius=0.98 * threshold)) is None
    assert "threshold" in loop.failure(unit_core(radius=1.01 * threshold))


def test_the_threshold_counts_the_curvature_of_the_uncertain_part():
    equations = {"x": {"x": 1, "u": 1}, "y": {"y": -1, "y**2": 0}}
    loop = LocalLoop(design_of(equations, limits=None, spreads=[([[0], [2]], [[0, 0, 0, 5]])]), np.eye(2))
    assert loop.failure(unit_core(radius=0.098, multipliers=np.array([1e6]))) is None
    assert "threshold" in loop.failure(unit_core(radius=0.101, multipliers=np.array([1e6])))


def test_the_local_proof_works_in_its_own_frame():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "x": 1}}, limits=None)
    frame = np.array([[2.0, 0.0], [3.0, 0.5]])
    jacobian = np.linalg.solve(frame, np.array([[-2, 0], [1, -1]]) @ frame)
    matrix = frame.T @ frame
    margin = -np.linalg.eigvalsh(matrix @ jacobian + jacobian.T @ matrix)[-1]
    core = unit_core(frame=frame, matrix=matrix, radius=0.1)
    assert LocalLoop(design, frame).failure(replace(core, margin=0.999 * margin)) is None
    assert "linearised" in LocalLoop(design, frame).failure(replace(core, margin=1.001 * margin))


@pytest.mark.parametrize("term", ["log(y + 0.05)", "abs(y - 0.05)", "1/(y - 0.05)"])
def test_the_local_ball_may_hold_no_pole_and_no_kink(term):
    loop = LocalLoop(design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: 1e-9}}, limits=None), np.eye(2))
    assert loop.failure(unit_core(radius=0.02)) is None
    assert "threshold" in loop.failure(unit_core(radius=0.06))


def test_the_local_ball_may_hold_no_undefined_term_even_if_its_derivatives_exist():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "log(y - 5)": 1e-9}}, limits=None)
    assert "threshold" in LocalLoop(design, np.eye(2)).failure(unit_core(radius=0.02))


@pytest.mark.parametrize("term", ["y*abs(y)", "0.5*abs(y)", "abs(x)*abs(x - y)"])
def test_a_kink_at_the_equilibrium_is_proved_on_every_side(term):
    assert certify(design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: -1}}), Budget()).certified


def test_a_kink_away_from_the_equilibrium_keeps_its_side():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": 1, "abs(y - 5)": 2}}, limits=None)
    (whole,) = smooth_pieces(design, np.eye(2))
    assert whole.failure(unit_core(radius=0.1)) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_a_kink_that_is_unstable_on_one_side_fails_link_3(sign):
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "abs(y)": 2 * sign}}, limits=None)
    core = unit_core(radius=0.1, margin=0.1)
    assert sum(piece.failure(core) is None for piece in smooth_pieces(design, core.frame)) == 1
    assert "linearised" in refusal(design, replace(proved("nominal")[1], core=core))


@pytest.mark.parametrize("case", ["spread", "energy"])
def test_a_model_set_with_an_unstable_member_is_refused(case):
    design, witness = proved(case)
    (spread,) = design.model.uncertainty.spreads
    wider = replace(design.model.uncertainty, spreads=(Spread(spread.directions, 7 * spread.weights),))
    design = replace(design, model=replace(design.model, uncertainty=wider))
    assert failing(design, witness) == {"link 2 (V decreases)"}
    assert "linearised" in LocalLoop(design, witness.core.frame).failure(witness.core)
    assert not certify(design, Budget()).certified


@pytest.mark.parametrize("multiplier", [1e-3, 1e3])
def test_both_halves_of_youngs_inequality_count(multiplier):
    design, witness = proved("energy")
    core = replace(witness.core, multipliers=witness.core.multipliers * multiplier)
    assert "linearised" in refusal(design, replace(witness, core=core))
    assert "link 2" in refusal(replace(design, alpha=multiplier), witness)
    assert "positive" in refusal(design, replace(witness, core=replace(core, multipliers=-core.multipliers)))
    assert "α" in refusal(replace(design, alpha=-multiplier), witness)


@pytest.mark.parametrize(("case", "reached"), [("disturbed", 0.1**2 + 0.1**2), ("noisy", 0.075**2)])
def test_the_inner_set_holds_where_the_errors_can_keep_the_plant(case, reached):
    design, witness = proved(case)
    assert reached < witness.inner_level < 4 * reached
    if witness.core:
        witness = replace(witness, core=replace(witness.core, level=min(witness.core.level, 0.5 * reached)))
    assert "link 2" in refusal(design, with_stage(witness, 0, floor=0.9 * reached))


def test_inside_the_noise_floor_the_noise_free_loop_must_converge():
    equations = {"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*exp(-1e8*(y - 0.05)**2)": 2}}
    design, witness = design_of(equations, **CASES["noisy"]), proved("noisy")[1]
    assert failing(design, replace(witness, core=replace(witness.core, level=1e-4))) == {
        "link 2 (V decreases)"
    }


def test_an_overstated_decay_rate_or_final_error_is_refused():
    design, witness = proved("nominal")
    assert "link 2" in refusal(design, replace(witness, decay_rate=2.01))
    design, witness = proved("disturbed")
    assert "final error of y" in refusal(design, replace(witness, final_error=witness.final_error * [1, 0.9]))
    assert len(conditions.final_errors(design, witness.frame, witness.inner_level, witness.final_error)) == 4


def test_a_least_decay_rate_is_met_or_there_is_no_certificate():
    assert certify(design_of(synthesis={"decay_rate": 1.5}), Budget()).decay_rate >= 1.5
    impossible = design_of(synthesis={"decay_rate": 2.5})
    assert not certify(impossible, Budget()).certified
    assert "decay rate" in refusal(impossible, proved("nominal")[1])


@pytest.mark.parametrize(
    ("field", "factor", "words"),
    [
        ("speeds", [0.8, 1], "how fast x moves"),
        ("speeds", [1, 0.8], "how fast y moves"),
        ("drifts", [0.3, 1], "how x strays"),
        ("drifts", [1, 0.3], "how y strays"),
        ("inputs", [[0.9, 1]], "lower bound on u"),
        ("inputs", [[1, 0.9]], "upper bound on u"),
    ],
)
def test_each_bound_on_the_motion_between_samples_is_proved(field, factor, words):
    design, witness = proved("deployed")
    assert len(witness.stages) > 1
    changed = with_stage(witness, 1, **{field: getattr(witness.stages[1], field) * factor})
    assert any(words in name for name in failing(design, changed))
    assert not recheck(design, changed, Budget()).certified


@pytest.mark.parametrize("limits", [(-1.0, 3.0), (-3.0, 1.0)])
def test_speeds_and_drifts_are_proved_in_both_directions(limits):
    design = design_of({"x": {"u**3": 1}, "y": {"y": -1}}, limits=limits, deployment=SAMPLED)
    inputs, frame = design.problem.limits, np.eye(2)
    strays = max(abs(u**3 - u * limits[1] ** 2) for u in np.linspace(*limits, 1001))
    for factor in (0.99, 1.01):
        speeds = conditions.speed_limits(design, frame, 0.5, inputs, np.array([27 * factor, 1]))
        drifts = conditions.drift_limits(
            design, frame, 0.5, inputs, np.zeros(2), np.array([strays * factor, 1])
        )
        for group in (speeds, drifts):
            assert all(NativeBackend()(claim, Budget()).proved for claim in group) == (factor > 1)


def test_the_time_before_the_first_update_is_covered():
    design, witness = proved("deployed")
    # With the input at its limit, x reaches (x0 + 3) e^delay − 3.
    assert ((np.sqrt(witness.level) + 3) * np.exp(SAMPLED["delay"]) - 3) ** 2 < witness.guard_level
    assert "first update" in refusal(design, replace(witness, level=0.95 * witness.guard_level))
    assert "first update" in refusal(design, replace(witness, level=witness.guard_level))
    assert "link 1" in refusal(design, replace(witness, guard_level=1.01))


@pytest.mark.parametrize(("period", "delay"), [(0.8, 0.0), (0.001, 0.5)])
def test_a_loop_that_sampling_or_delay_makes_unstable_is_refused(period, delay):
    step, history = 0.001, [1e-3] * 501
    for k in range(60_000):
        if k % round(period / step) == 0:
            push = -3 * history[-1 - round(delay / step)]
        history.append(history[-1] + step * (history[-1] + push))
    assert np.abs(history[-2000:]).max() > 1
    design = design_of(deployment={"period": period, "delay": delay})
    assert not certify(design, Budget()).certified
    witness = proved("deployed")[1]
    assert "link 2 (V decreases)" in failing(design, witness)


def test_noise_drift_age_and_rounding_all_reach_the_controller():
    """x' = u = −x̂, with x̂ off by e, has V' = 0 at |x| = e."""

    def holds(stage, floor, period=1e-9, **options):
        problem, model = plant({"x": {"u": 1}}, deployment={"period": period}, **options)
        design = linear_design(problem, model, gain=[1])
        claim = conditions.decrease(design, np.eye(1), 0.9, replace(stage, floor=floor**2), 0.0, exact=False)
        return NativeBackend(max_boxes=10**6)(claim, Budget()).proved

    still = Stage(0.0, np.array([[-1e-9, 1e-9]]), np.ones(1), np.zeros(1))
    for error, stage, options in [
        (0.1, still, {"bounds": {"noise": [0.1]}}),
        (0.1, replace(still, drifts=np.array([2.0])), {"period": 0.05}),
        (0.1, replace(still, inputs=np.array([[-2.0, 1.0]])), {"period": 0.05}),
        (0.1, replace(still, inputs=np.array([[-1.0, 2.0]])), {"period": 0.05}),
    ]:
        assert holds(stage, 1.02 * error, **options) and not holds(stage, 0.98 * error, **options)
    assert holds(still, 1e-4) and not holds(still, 1e-7)


def test_the_slowest_period_is_proved_and_truly_stable():
    design = proved("nominal")[0]
    period = slowest_period(design, Budget())
    assert 0.02 < period < np.log(2)  # x⁺ = (3 − 2 e^T) x
    problem = design.problem.model_copy(update={"deployment": Deployment(period=period)})
    assert certify(replace(design, problem=problem), Budget()).certified


def test_the_slowest_period_is_at_least_the_certified_one():
    assert slowest_period(proved("deployed")[0], Budget(), most_boxes=1) >= SAMPLED["period"]


@pytest.mark.parametrize(
    ("case", "changes", "words"),
    [
        ("nominal", {"core": None}, "link 3 is missing"),
        ("nominal", {"level": 2.0}, "levels"),
        ("nominal", {"level": np.nan}, "levels"),
        ("nominal", {"level": -1.0, "guard_level": -1.0}, "levels"),
        ("nominal", {"decay_rate": -5.0}, "decay rate"),
        ("nominal", {"frame": np.ones((2, 2))}, "singular"),
        ("nominal", {"stages": (Stage(0.5),), "core": None}, "link 3 is missing"),
        ("nominal", {"stages": (Stage(0.5),)}, "inner set"),
        ("noisy", {"stages": ()}, "no inner set"),
        ("noisy", {"core": None}, "link 3 is missing"),
        ("disturbed", {"stages": (Stage(2.0),)}, "levels"),
        ("deployed", {"stages": (Stage(0.1),)}, "between samples"),
        ("deployed", {"stages": (Stage(0.1, np.array([[-1, 1.0]]), np.ones(2), np.ones(2)),)}, "every input"),
    ],
)
def test_a_witness_that_leaves_a_step_out_is_refused(case, changes, words):
    design, witness = proved(case)
    assert words in refusal(design, replace(witness, **changes))


def test_a_bound_that_the_model_drops_is_refused():
    nominal, witness = proved("nominal")
    for case in ("disturbed", "noisy"):
        problem = proved(case)[0].problem
        assert "does not carry" in refusal(replace(nominal, problem=problem), witness)
        assert "smaller error bounds" in refusal(
            replace(proved("spread")[0], problem=problem), proved("spread")[1]
        )
    assert "no inner set" in refusal(replace(nominal, problem=proved("deployed")[0].problem), witness)
    assert "limits on every input" in certify(design_of(limits=None, deployment=SAMPLED), Budget()).reason


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"span": np.array([3.001])}, "exceed the limits"),
        ({"bias": np.array([1e-3])}, "exceed the limits"),
        ({"bias": np.array([-1e-3])}, "exceed the limits"),
        ({"limited": (False,)}, "exceed the limits"),
        ({"equilibrium": np.array([1e-12])}, "equilibrium input"),
    ],
)
def test_a_controller_that_leaves_its_limits_or_misses_the_equilibrium_is_refused(changes, words):
    design, witness = proved("nominal")
    controller = replace(design.controller, saturation=replace(design.controller.saturation, **changes))
    assert words in refusal(replace(design, controller=controller), witness)


def test_parts_that_disagree_about_the_equilibrium_are_refused():
    design, witness = proved("nominal")
    moved = Scaling(np.array([1e-12, 0.0]), np.ones(2))
    for part in ("controller", "lyapunov"):
        assert "centred" in refusal(
            replace(design, **{part: replace(getattr(design, part), scaling=moved)}), witness
        )
    assert "equilibrium" in refusal(
        replace(design, model=replace(design.model, state_equilibrium=moved.centre)), witness
    )
    assert "signals" in refusal(replace(design, model=replace(design.model, states=("y", "x"))), witness)


@pytest.mark.parametrize(("term", "words"), [("sign(y)", "jumps"), ("y*abs(cos(y) - 1)", "kink")])
def test_terms_that_the_proof_cannot_handle_are_named(term, words):
    assert words in certify(design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: -1}}), Budget()).reason


def test_a_pole_in_the_set_means_no_proof():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*tanh(1/(y - 0.8))**2": -1e-9}})
    assert "pole" in refusal(design, proved("nominal")[1])


def test_a_spent_budget_means_no_proof():
    design, witness = proved("nominal")
    for certificate in (recheck(design, witness, Budget(0.0)), certify(design, Budget(0.0))):
        assert not certificate.certified and "time limit" in certificate.reason


def test_a_slanted_frame_still_covers_every_corner_of_the_ranges():
    design = design_of(ranges={"x": (-0.3, 1.0), "y": (-1.0, 0.2)})
    for frame in np.random.default_rng(0).standard_normal((20, 2, 2)):
        box = conditions.Space(design, frame).box
        corners = np.linalg.solve(frame, np.array([[-0.3, -0.3, 1, 1], [-1, 0.2, -1, 0.2]]))
        assert box == pytest.approx(np.column_stack([corners.min(axis=1), corners.max(axis=1)]))


def test_an_input_that_enters_nonlinearly_is_not_taken_for_affine():
    design = design_of({"x": {"x": 1, "u": 1, "u**3": -0.4}, "y": {"y": -1}})
    level = certify(design, Budget()).level
    ends = [
        solve_ivp(lambda _, x: design.model(x, design.controller(x)), (0, 10), [k * np.sqrt(level), 0]).y[
            0, -1
        ]
        for k in (1.0, 1.05)
    ]
    assert abs(ends[0]) < 1e-3 < 1 < ends[1]


@pytest.mark.parametrize("term", ["1/((x - 0.01)**2 + y**2)", "log((x - 0.01)**2 + y**2 - 1e-6)"])
def test_a_pole_inside_the_inner_set_means_no_proof(term):
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: 1e-9}}, **CASES["disturbed"])
    assert "inner set" in refusal(design, proved("disturbed")[1])


def test_an_inner_set_is_not_passed_off_as_nominal_convergence():
    design, witness = proved("disturbed")
    assert "nominal" in refusal(replace(design, problem=design_of().problem), witness)


def test_a_sampled_loop_takes_no_link_3_and_no_inputs_below_the_equilibrium():
    design, witness = proved("deployed")
    core = replace(proved("nominal")[1].core, level=witness.inner_level / 2)
    assert "no link 3" in refusal(design, replace(witness, core=core))
    assert "reach above" in refusal(design, with_stage(witness, 1, inputs=np.array([[-3.0, -1.0]])))


def all_proved(group):
    return all(NativeBackend()(claim, Budget()).proved for claim in group)


def test_a_drift_counts_how_the_course_changes_within_reach():
    design = linear_design(*plant({"x": {"x": 2, "u": 1}}, deployment=SAMPLED), gain=[3])
    for drift in (0.199, 0.201):
        group = conditions.drift_limits(design, np.eye(1), 0.5, design.problem.limits, [0.1], [drift])
        assert all_proved(group) == (drift > 2 * 0.1)


def test_the_input_bounds_count_the_noise():
    design = linear_design(*plant({"x": {"u": 1}}, bounds={"noise": [0.1]}, deployment=SAMPLED), gain=[1])
    for factors in ([1.01, 1.01], [0.99, 1.01], [1.01, 0.99]):
        inputs = design.controller([0.5 + 0.1]) * [[1, -1]] * factors
        assert all_proved(conditions.input_limits(design, np.eye(1), 0.5**2, inputs)) == (min(factors) > 1)


def test_link_3_refuses_an_exact_equality(monkeypatch):
    assert not _positive_definite(_constants(Graph(), np.ones((2, 2))))
    loop = LocalLoop(design_of(limits=None), np.eye(2))
    monkeypatch.setattr(loop, "curvatures", lambda *_: [2.0])
    assert "threshold" in loop.failure(unit_core(radius=0.5, margin=1.0))
