"""The local proof near the equilibrium, and the cases in which it must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import design_of, failing, proved, refusal

from ddneural.budget import Budget
from ddneural.proof.local import LocalLoop, _constants, smooth_pieces
from ddneural.proof.recheck import recheck
from ddneural.synthesis.level_search.certify import certify


def test_the_local_condition_alone_fails_for_a_small_limit_cycle():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*exp(-1e8*y**2)": 2}})
    witness = proved("nominal")[1]
    witness = replace(witness, core=replace(witness.core, level=1e-3))
    assert not failing(design, witness)
    assert "the local condition" in refusal(design, witness)
    assert not certify(design, Budget()).certified


def test_the_local_condition_fails_when_the_innermost_set_leaves_the_ellipsoid():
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
        (lambda core: {"margin": np.nan}, "the local condition"),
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
def test_a_kink_that_is_unstable_on_one_side_fails_the_local_condition(sign):
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "abs(y)": 2 * sign}}, limits=None)
    core = unit_core(radius=0.1, margin=0.1)
    assert sum(piece.failure(core) is None for piece in smooth_pieces(design, core.frame)) == 1
    assert "linearised" in refusal(design, replace(proved("nominal")[1], core=core))


def test_the_local_condition_refuses_an_exact_equality(monkeypatch):
    loop = LocalLoop(design_of(limits=None), np.eye(2))
    assert not loop._positive_definite(_constants(loop.graph, np.ones((2, 2))))
    monkeypatch.setattr(loop, "curvatures", lambda *_: [2.0])
    assert "threshold" in loop.failure(unit_core(radius=0.5, margin=1.0))
