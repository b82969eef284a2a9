"""`[constraints]` and `start`: what is bad input, what each method proves, and what it must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import failing, proved, refusal
from scipy.integrate import solve_ivp
from small_designs import linear_design, typed

import ddneural
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.demands import ball_claims, constraint_claims
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.region import Region
from ddneural.synthesis.ellipsoid.linear_law import prove_linear_law
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.training.schedule import train_default

PENDULUM = {
    "states": {"th": {"range": [-2, 2], "rate": "w"}, "w": {"range": [-4, 4]}},
    "inputs": {"u": {"limits": [-3, 3]}},
    "parameters": {"l": 0.5, "g": [0.9, 1.1]},
    "model": {"equations": ["der(w) = g*sin(th) + u/l"]},
}


def asked(design, constraints=None, start=None):
    states = {
        name: state.model_copy(update={"start": start}) for name, state in design.problem.states.items()
    }
    problem = design.problem.model_copy(update={"constraints": constraints, "states": states})
    return replace(design, problem=problem)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("l*sin(theta) <= 0.4", "'theta'"),
        ("th >= 0.1", "is broken at the equilibrium"),
        ("th <= 0", "leaves no room"),
        ("log(th) <= 1", "is undefined"),
        ("(th - 0.1)**2 + (w - 0.1)**2 >= 1e-4", "does not hold in the start"),
        ("th < 1", "must be LEFT <= RIGHT"),
        ("-1 <= th <= 1", "more than one comparison"),
        ("u*w <= 1", "'u' is an input"),
        ("g*th <= 1", "'g' is not known exactly"),
        ("l <= 1", "holds no state"),
        ("sign(w)*th <= 1", "sign"),
    ],
)
def test_a_bad_constraint_is_bad_input(text, cause):
    states = {name: state | {"start": [-0.2, 0.2]} for name, state in PENDULUM["states"].items()}
    with pytest.raises(InputError, match=r"constraints\.wall") as raised:
        ddneural.synthesize(PENDULUM | {"states": states, "constraints": {"wall": text}})
    assert cause in str(raised.value)


CASES = ["nominal", "disturbed", "deployed", "held", "delayed", "discrete", "discrete delayed"]


@pytest.mark.parametrize("case", CASES)
def test_the_level_stops_at_a_constraint(case):
    design, witness = proved(case)
    edge = 0.9 * Region(design, witness.level).reach()[0, 1]
    walled = asked(design, {"wall": f"x <= {edge}"})
    assert refusal(walled, witness).startswith("the constraint wall")
    certificate = certify(walled, Budget())
    assert certificate.certified, certificate.reason
    assert 0.6 * edge < Region(design, certificate.level).reach()[0, 1] <= edge


@pytest.mark.parametrize("case", ["nominal", "deployed", "delayed", "discrete"])
def test_a_start_is_held_or_there_is_no_certificate(case):
    design, witness = proved(case)
    assert certify(asked(design, start=(-0.1, 0.2)), Budget()).certified
    wide = asked(design, start=(-0.1, 1.0))
    assert refusal(wide, replace(witness, level=0.9 * witness.level)).startswith("the certified set holding")
    assert "does not hold the start" in certify(wide, Budget()).reason
    assert "does not lie within the range" in refusal(asked(design, start=(-0.1, 1.5)), witness)


def test_a_constraint_that_is_broken_only_between_samples_is_refused():
    """Under a slow deadbeat law, a mass at the set's end overshoots it, and is back by the next sample."""
    states = {"x": {"rate": "v"}, "v": {}}
    problem, model = typed(
        "der(v) = u", states=states, u={"limits": [-30, 30]}, deployment={"period": 1.0, "jitter": 0}
    )
    design = linear_design(problem, model, [1, 1.5], root=[[2.7, 0.3], [0, 0.7]])
    witness = certify(design, Budget()).witness
    region = Region(design, witness.level)
    starts, edge = region.sample(2000, np.random.default_rng(0)), 1.02 * region.reach()[0, 1]
    times = np.linspace(0, 1, 21)[:, None]
    paths = starts[:, 0] + starts[:, 1] * times + design.controller(starts)[:, 0] * times**2 / 2
    assert paths[[0, -1]].max() < edge
    walled = asked(design, {"wall": f"x <= {edge}"})
    assert paths.max() > edge and failing(walled, witness) == {"the constraint wall between updates"}


def test_the_local_ball_of_a_discrete_plant_keeps_the_constraints():
    design, witness = proved("discrete")
    reach = witness.core.radius * witness.core.frame[0, 0]
    for share, holds in ((1.01, True), (0.99, False)):
        (claim,) = ball_claims(asked(design, {"wall": f"x <= {share * reach}"}), witness.core)
        assert NativeBackend()(claim, Budget()).proved == holds


def test_an_ellipsoid_of_many_states_is_checked_in_the_states_of_the_constraint():
    names = [f"x{k}" for k in range(12)]
    design = lqr_design(*typed(*(f"der({x}) = u - {x}" for x in names), states={x: {} for x in names}))
    root = 4 * np.eye(12) + np.random.default_rng(0).standard_normal((12, 12)) / 2
    design = replace(design, lyapunov=linear_design(design.problem, design.model, [0] * 12, root).lyapunov)
    reach = np.linalg.norm(np.linalg.inv(root)[3] + 2 * np.linalg.inv(root)[7])
    for share, holds in ((1.001, True), (0.999, False)):
        (claim,) = constraint_claims(asked(design, {"wall": f"x3 + 2*x7 <= {share * reach}"}), 1.0)
        assert len(claim.box) == 2 and NativeBackend()(claim, Budget()).proved == holds


def test_training_takes_the_set_past_an_obstacle_and_over_the_start():
    """FOSSIL's example. No ellipsoid that training finds holds this start."""
    problem, model = typed(
        "der(x) = y - x**3",
        "der(y) = u",
        states={name: {"range": [-1.5, 1.5], "start": [-0.5, -0.1]} for name in "xy"},
        u={"limits": [-5, 5]},
        constraints={"disc": "(x - 0.5)**2 + (y - 0.5)**2 >= 0.04"},
    )
    design, certificate = train_default(problem, model, Budget(), NativeBackend())
    assert certificate.volume > 5
    for start in [(-0.5, -0.5), *Region(design, certificate.level).sample(8, np.random.default_rng(0))]:
        assert design.lyapunov(start) <= certificate.level
        x, y = solve_ivp(
            lambda _, s: [s[1] - s[0] ** 3, design.controller(s)[0]], (0, 4), start, max_step=0.02
        ).y
        assert np.hypot(x - 0.5, y - 0.5).min() >= 0.2


def test_matrix_inequalities_keep_a_constraint_and_hold_the_start():
    states = {"x": {"rate": "v", "start": [-0.1, 0.3]}, "v": {"start": [-0.1, 0.1]}}
    problem, model = typed("der(v) = sin(x) + u", states=states, constraints={"wall": "x + 0.5*v <= 0.4"})
    design, certificate = prove_linear_law(problem, model, Budget())
    assert certificate.witness.matrices is not None
    x, v = Region(asked(design), certificate.level).sample(4000, np.random.default_rng(0)).T
    assert 0.38 < (x + 0.5 * v).max() <= 0.4
    assert "the constraint wall" in refusal(asked(design, {"wall": "x + 0.5*v <= 0.37"}), certificate.witness)
    assert "holding the start" in refusal(asked(design, start=(-0.1, 0.3)), certificate.witness)


def test_your_own_controller_is_proved_within_a_constraint():
    problem = {
        "states": {"x": {"range": [-2, 2], "start": [-0.9, 0.3]}},
        "inputs": {"u": {"limits": [-3, 3]}},
        "model": {"equations": ["der(x) = x + u"]},
        "controller": {"laws": {"u": "-3*x"}},
        "constraints": {"wall": "x <= 0.5"},
    }
    result = ddneural.synthesize(problem)
    level, lyapunov = result.certificate.level, result.design.lyapunov
    assert lyapunov([-0.9]) < level < lyapunov([0.5]), result.certificate.reason
