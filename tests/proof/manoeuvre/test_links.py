"""The stored swing-up is proved, and is refused with any one thing wrong."""

import math
from dataclasses import replace

import numpy as np
import pytest
from weak_pendulum import pendulum, stored_swing_up, true_samples

import ddneural
from ddneural.budget import Budget
from ddneural.proof.chain import check
from ddneural.proof.inequalities.claim import Answer
from ddneural.proof.manoeuvre.links import Links
from ddneural.proof.methods.by_links import arrival_seconds
from ddneural.proof.native.branch_and_bound import NativeBackend

RESULT = stored_swing_up()
DESIGN, WITNESS = RESULT.design, RESULT.certificate.witness
LAW, LINKS = DESIGN.law, WITNESS.part(Links)
ANYWHERE = replace(LINKS, sets=np.tile(DESIGN.problem.ranges, (len(LINKS.sets), 1, 1)))


def reason(tables=None, law=LAW, links=LINKS, backend=lambda claim, budget: Answer("proved"), **changes):
    """Why the proof fails; empty if it holds. By default the region's inequalities are taken as proved."""
    problem = DESIGN.problem if tables is None else ddneural.load_problem(tables)
    model = DESIGN.model if tables is None else ddneural.identify(problem).model
    design = replace(DESIGN, problem=problem, model=model, law=law)
    changes = {"manoeuvre_seconds": arrival_seconds(design, law.updates), "final_input_error": None} | changes
    return check(design, replace(WITNESS, parts=(links,), **changes), backend, Budget()).reason


def without(rows):
    """The law and the chain without these updates."""
    parts = {key: np.delete(getattr(LAW, key), rows, axis=0) for key in ("path", "inputs", "gains")}
    return {"law": replace(LAW, **parts), "links": replace(LINKS, sets=np.delete(LINKS.sets, rows, axis=0))}


def test_the_stored_swing_up_is_proved():
    assert check(DESIGN, WITNESS, NativeBackend(), Budget()).proved
    assert reason(pendulum()) == ""


@pytest.mark.parametrize("link", [5, 30, LAW.updates - 1])
def test_a_chain_with_one_link_taken_out_is_refused(link):
    assert "outside the next set" in reason(**without([link]))
    assert "a link for each update" in reason(links=without([link])["links"])


def test_a_chain_that_ends_short_of_the_region_is_refused():
    short = without(slice(-4, None))["law"]
    assert "not inside the region" in reason(law=short, links=replace(LINKS, sets=LINKS.sets[:-4]))


def test_the_plan_alone_does_not_swing_up():
    assert "chain breaks" in reason(law=replace(LAW, gains=0 * LAW.gains), links=ANYWHERE)


def test_a_weaker_motor_or_a_push_breaks_the_chain():
    assert "chain breaks" in reason(pendulum(parameters={"gain": (0.5, 1.05)}), links=ANYWHERE)
    assert "outside the next set" in reason(pendulum(w={"disturbance": 0.3}))


def test_a_constraint_that_is_broken_only_between_samples_is_refused():
    path = true_samples(DESIGN.problem, LAW, LAW.states[:1].T, np.random.default_rng(0))[..., 0]
    k = np.abs(path[:, 1]).argmax()
    th, w = (path[k] + path[k + 1]) / 2
    nearest = np.clip((th, w), LINKS.sets[..., 0], LINKS.sets[..., 1])
    assert (((nearest - (th, w)) ** 2 / (0.05**2, 0.5**2)).sum(axis=1) > 1).all()
    post = f"((th - {th})/0.05)**2 + ((w - ({w}))/0.5)**2 >= 1"
    assert "does not keep to the constraint post" in reason(pendulum(constraints={"post": post}))
    assert reason(pendulum(constraints={"post": post.replace("(w - ", "(w + 2 - ")})) == ""


def test_a_range_that_the_path_leaves_is_refused():
    assert "upper end of th's range" in reason(pendulum(th={"range": (-7.5, LAW.states[:, 0].max())}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"law": replace(LAW, entry=0.99 * LAW.entry)}, "may not begin the manoeuvre"),
        ({"law": replace(LAW, gate=LAW.entry)}, "may not begin the manoeuvre"),
        ({"law": replace(LAW, gate=2 * LAW.gate)}, "outside the next set"),
        ({"tables": pendulum(w={"noise": 0.01})}, "may not begin the manoeuvre"),
        ({"tables": pendulum(th={"angle": True})}, "does not wrap"),
        ({"law": replace(LAW, inputs=LAW.inputs * (1 + 1e-12))}, "not exact in float32"),
        ({"law": replace(LAW, gains=LAW.gains[..., :1])}, "does not fit the loop"),
        ({"law": replace(LAW, gains=LAW.gains * 2.0**120)}, "may overflow"),
        ({"links": replace(LINKS, cuts=(1, 0, 1))}, "cuts do not fit"),
        ({"links": replace(LINKS, ranges=2 * LINKS.ranges)}, "region's ranges are not within"),
        ({"manoeuvre_seconds": 1.0}, "does not take the time"),
        ({"manoeuvre_seconds": None}, "the start of th does not lie within"),
    ],
)
def test_each_premise_is_checked(changes, words):
    assert words in reason(**changes)


def test_the_law_must_end_in_the_controller_that_is_proved():
    network = replace(LAW.controller.network, linear=-LAW.controller.network.linear)
    other = replace(LAW, controller=replace(LAW.controller, network=network))
    assert "does not end in the region's controller" in reason(law=other)


def test_the_region_of_an_angle_must_not_reach_the_cut():
    links = replace(LINKS, ranges=np.array([(-math.pi, 1.0), (-10.0, 10.0)]))
    assert "within half a turn" in reason(pendulum(th={"angle": True}), links=links)


def test_the_level_set_must_lie_within_the_ranges_of_the_region():
    def beyond_only(claim, budget):
        return NativeBackend()(claim, budget) if "beyond" in claim.name else Answer("proved")

    links = replace(LINKS, ranges=LINKS.ranges * [[0.5], [1.0]])
    assert "beyond the region's ranges) is false" in reason(links=links, backend=beyond_only)


def test_a_time_out_is_no_proof():
    assert "time limit" in check(DESIGN, WITNESS, lambda claim, budget: Answer("proved"), Budget(0)).reason
