"""Estimated bounds: small, yet true to plants and runs that did not choose them."""

import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from encoder_rig import COUNT, FLAWS, FRICTION, MODELS, rig, rig_log, true_share, worst_share
from equation_logs import MAP, stepper, stepper_log
from pendulum_logs import derivative_runs, pendulum, simulate, values
from rig_problems import example, log_faults

import ddneural
from ddneural.errors import InputError
from ddneural.identification.fit_summary import _quality
from ddneural.problem import parse_problem
from ddneural.proof.log_check import paths

EXAMPLES = sorted(path.stem for path in (Path(__file__).parents[2] / "examples").glob("*.toml"))


@cache
def identified(kind, flaw, deployed=True):
    return ddneural.identify(rig(kind, deployed), [rig_log(flaw, seed) for seed in (0, 1)])


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("kind", MODELS)
def test_the_true_plant_lies_within_the_bounds_and_a_weaker_one_does_not(kind, flaw):
    found = identified(kind, flaw)
    bounds = found.model.uncertainty
    assert COUNT / 2 <= bounds.noise[0] < 3 * COUNT and bounds.noise[1] == 0
    assert true_share(found.model, flaw, seed=2) <= 1 and worst_share(found.model, flaw, seed=0) <= 1
    force = bounds.disturbance[1] if kind == "library" else bounds.forces[1] / found.model.parameters["J"]
    assert force < 0.15 * 15 and found.model.parameter_unknowns <= 3
    assert not log_faults(rig(kind), found, rig_log(flaw, 2))
    (fault,) = log_faults(rig(kind), found, rig_log(flaw, 2, gain=0.7))
    assert re.search(r" at [\d.]+.* s: (w'|in equation 1,) .* beyond the bounds; they fail in", fault)


@pytest.mark.parametrize("load", [0.0, 0.4])
def test_friction_that_passes_for_a_weaker_motor_is_covered(load):
    keys = {"pump": 1.0, "load": load}
    found = ddneural.identify(rig("library"), rig_log(None, 0, **keys))
    assert values(found, "w")[2] < 4.9 and values(found, "w", "high")[2] > 5
    assert FRICTION + load < found.model.uncertainty.disturbance[1] < 1.6 * (FRICTION + load)
    assert worst_share(found.model, None, 0, **keys) <= 1
    assert any("dry friction or a constant load" in note for note in found.model.assumptions)


def test_equations_that_lack_the_friction_cover_it_too():
    tables = {"parameters": dict.fromkeys("Jbg", "fit")}
    problem = rig("equations", tables=tables, equations=["J*der(w) + b*w + g*sin(th) = u"])
    found = ddneural.identify(problem, rig_log(None, 0, pump=1.0))
    inertia = found.to_json()["parameters"]["J"]
    assert inertia["low"] < 1 / 5 < 0.99 * inertia["value"]
    assert 0.5 < worst_share(found.model, None, 0, pump=1.0) <= 1


def test_long_logs_are_searched_in_batches_with_the_same_verdict(monkeypatch):
    found, problem = identified("library", "force"), rig("library")
    fair = [rig_log("force", seed) for seed in (0, 1, 2)]
    spoilt = [*fair, rig_log("force", 2, gain=0.7)]
    (alone,) = log_faults(problem, found, spoilt)
    monkeypatch.setattr(paths, "_MANY", 0)
    assert list(log_faults(problem, found, spoilt)) == [alone]
    assert not log_faults(problem, found, fair)


def test_the_certificate_says_how_they_were_made_and_tested():
    found = identified("library", "force")
    facts, notes = found.to_json()["estimate"], " ".join(found.model.assumptions)
    assert facts["samples"] == 4800 and facts["set_aside"] <= 0.003 * 4800
    assert 0.8 * facts["unseen_windows"] <= facts["covered_windows"] <= facts["unseen_windows"]
    assert f"of {facts['unseen_windows']} unseen windows" in notes and "not a guarantee" in notes
    assert f"at most {facts['set_aside']} were set aside" in notes


def test_the_centre_is_the_fit_and_the_loop_has_noise_only_with_deployment():
    logs, found = [rig_log("force", seed) for seed in (0, 1)], identified("library", "force", deployed=False)
    nominal = ddneural.identify(rig("library", False, uncertainty=None), logs)
    assert np.array_equal(values(found, "w"), values(nominal, "w"))
    assert not found.model.uncertainty.noise.any() and found.to_json()["estimate"]["sensor_errors"]["th"] > 0
    assert true_share(found.model, "force", seed=2) <= 1


@pytest.mark.parametrize("kind", MODELS)
def test_stated_bounds_are_kept_and_take_nothing_from_the_estimate(kind):
    stated = rig(kind, th={"noise": 0.02})
    found = ddneural.identify(stated, [rig_log("force", seed) for seed in (0, 1)]).model.uncertainty
    plain = identified(kind, "force").model.uncertainty
    assert found.noise[0] == 0.02 and found.disturbance[1] >= plain.disturbance[1]
    assert kind == "library" or found.forces[1] >= plain.forces[1]


def test_a_part_of_the_logs_that_chose_nothing_widens_the_bounds():
    calm, rough = rig_log("lag", 0, rows=2000), rig_log("force", 1, rows=1000)
    found = ddneural.identify(rig("equations", glitches="keep"), [calm, rough])
    facts = found.to_json()["estimate"]
    assert facts["covered_windows"] < facts["unseen_windows"] and facts["widened"] > 1.3
    assert not log_faults(rig("equations", glitches="keep"), found, rough)


def test_a_result_without_the_record_is_checked_over_the_windows_of_its_fit():
    problem = pendulum(uncertainty="estimate")
    found = ddneural.identify(problem, simulate(0.002))
    older = replace(found, _facts={k: v for k, v in found.to_json().items() if k != "estimate"})
    weaker = [replace(run, inputs=1.3 * run.inputs) for run in simulate(0.002, seed=1)]
    assert "by the logs and" in log_faults(problem, older, weaker)[0]
    assert "closest path" not in log_faults(problem, older, weaker)[0]
    assert "closest path" in log_faults(problem, found, weaker)[0]


def test_two_runs_of_the_qube_cover_the_third_but_not_half_its_voltages(shared):
    problem, logs = example(shared, "qube", window=(1, 7))
    found, third = ddneural.identify(problem, logs[:2]), pd.read_csv(logs[2], skipinitialspace=True)
    assert not log_faults(problem, found, third)
    assert (
        "beyond the bounds" in log_faults(problem, found, third.assign(plant_input=third.plant_input / 2))[0]
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_a_deployed_problem(name):
    text = (Path(__file__).parents[2] / f"examples/{name}.toml").read_text()
    assert parse_problem(tomllib.loads(text)).scope == "deployed"


def test_discrete_logs_need_no_clock():
    problem, log = stepper(dict.fromkeys(MAP, "fit")), stepper_log(noise=0.001)
    bare = {name: column for name, column in log.items() if name != "time"}
    assert (
        ddneural.identify(problem, bare).model.parameters == ddneural.identify(problem, log).model.parameters
    )


@pytest.mark.parametrize(
    ("rest", "words"), [(0, "no room"), (-0.001, "no room"), (-0.5, "outside the limits")]
)
def test_an_input_that_rests_on_or_just_outside_its_limit_has_no_room(rest, words):
    runs = [replace(run, inputs=run.inputs + rest) for run in derivative_runs(100)]
    with pytest.raises(InputError, match=words):
        ddneural.identify(
            pendulum(
                u={"limits": (0, 2)},
                omega={"derivative_column": "a"},
                library=["1", "omega", "sin(theta)", "u"],
            ),
            runs,
        )


def test_large_percentages_are_written_out():
    fit = {"method": "derivative", "window": None, "rows": 9, "residual_rms": 1.0, "residual_max": 2.0}
    shown = [_quality(fit | {"held_out_rms": 1.0, "held_out_relative": r}) for r in (0.0123, 0.999, 12.3)]
    assert [text.split("(")[-1] for text in shown] == ["1.2%)", "100%)", "1200%)"]


@pytest.mark.parametrize(("scale", "origin"), [(1.0, 40.0), (1000.0, -7000.0)])
def test_the_model_set_is_the_same_in_any_units_and_about_any_origin(scale, origin):
    def gains(scale, origin):
        runs = [replace(run, inputs=scale * run.inputs + origin) for run in simulate(0.01, disturbance=0.1)]
        u = {"limits": (origin - 2 * scale, origin + 2 * scale)}
        problem = pendulum(u=u, library=["omega", "sin(theta)", "u", "1"], uncertainty="estimate")
        found = ddneural.identify(problem, runs)
        ends = [values(found, key=key)[:3] * [1, 1, scale] for key in ("low", "high")]
        return np.append(ends, found.model.uncertainty.disturbance[1])

    assert gains(scale, origin) == pytest.approx(gains(1.0, 0.0), rel=1e-3)
