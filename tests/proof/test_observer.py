"""The proof counts the observer's error and its warm-up, or it refuses."""

from dataclasses import replace

import numpy as np
import pytest
from observed_results import observed, pendulum, unproved
from proved_designs import refusal, with_stage

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.observer_residuals import Misses
from ddneural.system.observer import Polynomials


def changed(case="pendulum", **changes):
    result = observed(case)
    model = replace(result.model, observer=replace(result.model.observer, **changes))
    return replace(result.design, model=model), result.certificate.witness


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_an_error_smaller_than_the_derived_one_is_refused(case):
    error = observed(case).model.observer.error
    assert "observer's error is larger" in refusal(*changed(case, error=0.9 * error))


def changed_locally(case="pendulum", **factors):
    local = observed(case).model.observer.local

    def scaled(part, factor):
        return (
            replace(part, weights=part.weights * factor) if isinstance(part, Polynomials) else part * factor
        )

    return changed(
        case, local=replace(local, **{k: scaled(getattr(local, k), f) for k, f in factors.items()})
    )


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_the_loop_is_proved_under_the_local_error(case):
    assert "staying below a band of levels is false" in refusal(*changed_locally(case, bounds=5.0))


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ({"bounds": 0.9}, "error near a state"),
        ({"frame": 0.9}, "error near a state"),
        ({"frame": np.array([1.0, 0.0])}, "every direction"),
        ({"forces": 0.7}, "what the observer misses"),
        ({"forces": -1.0}, "grow with the state"),
        ({"speeds": 0.7}, "what the observer misses"),
        ({"speeds": -1.0}, "grow with the state"),
        ({"bounds": np.array([[1.0], [-1.0]])}, "grow with the state"),
    ],
)
def test_a_local_error_that_does_not_follow_is_refused(factors, cause):
    assert cause in refusal(*changed_locally(**factors))


@pytest.mark.parametrize(("more", "cause"), [(-1e-3, "age of an estimate"), (0.2, "error near a state")])
def test_the_local_error_counts_how_old_an_estimate_can_be(more, cause):
    local = observed("pendulum").model.observer.local
    assert cause in refusal(*changed(local=replace(local, seconds=local.seconds + more)))


def test_a_fast_loop_bounds_its_straying_along_the_frame_of_the_error():
    design = unproved(pendulum(period=0.001, delay=0.001)).design
    observer = design.model.observer
    observer = replace(observer, local=replace(observer.local, frame=np.array([[1.0, 0.0], [-3.0, 1.0]])))
    observer = Misses(design.problem, design.model, observer).bounded(observer)
    design = replace(design, model=replace(design.model, observer=observer))
    witness = certify(design, Budget(), most_stages=1).witness
    strays = witness.stages[0].strays
    assert strays[1] > 3 * strays[0]
    assert "strays between samples" in refusal(design, with_stage(witness, 0, strays=strays * [1, 0.3]))
    assert "straying is too small" in refusal(design, with_stage(witness, 0, strays=strays * [1e12, 1]))


def test_the_error_is_smaller_near_the_equilibrium():
    observer = observed("pendulum").model.observer
    assert (np.abs(observer.local.frame) @ observer.local.bounds.weights[:, 0])[1] < 0.7 * observer.error[1]


def test_forces_that_the_linear_plant_misses_must_be_counted():
    residuals = observed("pendulum").model.observer.residuals
    assert "what the observer misses" in refusal(
        *changed(residuals=replace(residuals, forces=0.5 * residuals.forces))
    )


def test_a_shorter_warm_up_is_refused():
    observer = observed("pendulum").model.observer
    assert "observer" in refusal(*changed(gain=observer.gain[:, : -observer.block_size]))


def test_the_certificate_assumes_a_warm_up_that_a_swing_up_can_give():
    result = observed("pendulum")
    updates = result.model.observer.warm_up
    assert any(f"has seen {updates} " in line for line in result.certificate.assumptions)
    assert 0 < updates * result.problem.deployment.period <= 0.2


def test_a_state_that_the_sensors_cannot_see_is_named():
    tables = pendulum()
    tables["states"]["heat"] = {"range": (-1, 1), "measured": False}
    tables["model"] = {"equations": [*tables["model"]["equations"], "der(heat) = heat + u"]}
    with pytest.raises(InputError, match="heat"):
        unproved(tables)
    tables["states"]["heat"]["measured"] = True
    assert np.isfinite(unproved(tables).model.observer.error).all()
