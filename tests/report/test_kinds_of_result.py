"""The report and the summary for equations of motion, discrete time, an observer and a policy."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from drawn_results import drawn_result, oddly_named, without_proof
from encoder_rig import rig_log
from memory_results import servo
from observed_results import observed
from report_pages import Page

import ddneural
from ddneural.cli.output import summarise
from ddneural.report import facts
from ddneural.report.page import render_report
from ddneural.synthesis.given_controller import first_design


def page_of(result):
    html = render_report(result).replace("</td>", " | </td>")
    page = Page(html)
    assert not re.findall("could not.{0,200}", page.text)
    assert not page.tags & {"b", "i", "script"}
    return page


def test_equations_show_as_typed_with_their_parameters_friction_and_lag():
    equations = ["der(z) = -k*z + x", "(m + 0.2*cos(x))*der(v) + c*sign(v) = sin(x) + u"]
    problem = {
        "states": {"x": {"range": [-1, 1], "rate": "v"}, "v": {"range": [-1, 1]}, "z": {"range": [-1, 1]}},
        "inputs": {"u": {"limits": [-3, 3], "lag": 0.004}},
        "model": {"equations": equations, "disturbances": [0.011, 0.022]},
        "parameters": {"m": [0.95, 1.05], "c": 0.02, "k": 3},
        "deployment": {"period": 0.02, "jitter": 0},
    }
    text = page_of(drawn_result(problem, None, inner=True)).text
    assert f"1 | {equations[0]} | ±0.011" in text and f"2 | {equations[1]} | ±0.022" in text
    assert "m stated interval | 1 | – | 0.95 to 1.05" in text and "k known | 3 | – | –" in text
    for words in (
        "The given model",
        "der(x) = v",
        "friction can hold",
        "feels u 0.004 s late.",
        "inputs' lag",
    ):
        assert words in text
    assert "identified" not in text


def test_fitted_parameters_and_the_held_out_plot():
    problem = {
        "states": {"th": {"range": [-1, 1], "rate": "w"}, "w": {"range": [-8, 8], "measured": False}},
        "inputs": {"u": {"limits": [-3, 3], "lag": "fit"}},
        "model": {"equations": ["J*der(w) + b*w + g*sin(th) = u"]},
        "parameters": dict.fromkeys("Jbg", "fit"),
    }
    result = drawn_result(problem, rig_log("lag", 0, rows=1200))
    page = page_of(without_proof(result, keep_design=False))
    value, error = map(float, re.search(r"J fitted \| (\S+) \| (\S+)", page.text.replace("−", "-")).groups())
    assert value == pytest.approx(0.2, rel=0.1) and 0 < error < 0.02
    assert "s late (fitted)" in page.text and "Residual, rms" in page.text
    assert "kept out of the fit, predicted from earlier readings and the inputs" in page.text
    assert any("equation 1" in figure and "Held out" in figure for figure in page.figures)


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_an_observers_error_and_warm_up_are_shown(case, tmp_path):
    result = observed(case)
    observer, text, summary = result.model.observer, page_of(result).text, summarise(result, tmp_path)
    for name, error in zip(result.model.states, observer.error, strict=True):
        shown = re.search(rf"{name} ±([\d.e-]+\d)", summary)[1]
        assert error <= float(shown) <= 1.01 * error
        assert re.search(rf"{name} state[^|]*(\|[^|]*){{3}}\| ±{shown} ", text.replace("−", "-"))
    seconds = observer.warm_up * result.problem.deployment.period
    assert all(
        re.search(rf"Warm-up *{observer.warm_up} updates? ?\(?{seconds:g} s", t) for t in (text, summary)
    )
    assert "certified set after the warm-up" in text and "state, not measured" in text
    assert ("between its steps" in text) == ("steps of 0.02 s." in text) == (case == "stepped")
    assert ("samples, in continuous time" in text) == (case == "pendulum")


def test_no_error_of_the_observer_is_claimed_without_a_proof(tmp_path):
    result = without_proof(observed("pendulum"), keep_design=False)
    assert "bserver's error" not in page_of(result).text + summarise(result, tmp_path)


def test_the_users_controller_is_not_called_neural(monkeypatch, tmp_path):
    problem = {
        "states": {"x": {"range": [-1, 1]}},
        "inputs": {"u": {"limits": [-2, 2]}},
        "model": {"equations": ["der(x) = x + u"]},
        "controller": {"laws": {"u": "-3*x"}},
    }
    drawn = drawn_result(problem, None)

    def untrained(problem, model, budget, retime, policy, law):
        design, _ = first_design(problem, model, replace(policy, equilibrium=np.zeros(1)))
        return replace(drawn, design=design)

    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", untrained)
    monkeypatch.setattr("ddneural.confirmation.with_confirmed_proofs", lambda result, *_: result)
    result = ddneural.synthesize(problem)
    page, summary = page_of(result), summarise(result, tmp_path)
    assert "under your controller, every" in page.text and "Your controller is certified" in summary
    assert not re.search(r"\bneural", " ".join([page.text, summary, *page.figures]), re.IGNORECASE)


@pytest.mark.parametrize(
    ("share", "settled", "cost", "words"),
    [
        (1.0, [1, 1, 0], 1.0, "in its proved volume and in simulation"),
        (1.2, [1, 1, 0], 1.2, "In proved volume, LQR is as good"),
        (0.5, [1, 1, 1], 0.9, "In simulation LQR is as good"),
        (0.5, [1, 0, 1], 0.9, None),
        (0.5, [1, 1, 0], 1.2, None),
    ],
)
def test_lqr_is_called_as_good_only_where_it_is(share, settled, cost, words, tmp_path):
    result = drawn_result(*oddly_named())
    theirs = replace(result.certificate, volume=share * result.certificate.volume)
    result = replace(result, baseline=replace(result.baseline, certificate=theirs))
    comparison = SimpleNamespace(
        neural=SimpleNamespace(settled=np.array([1, 1, 0], bool), settling_time=1.0, cost=1.0),
        lqr=SimpleNamespace(settled=np.array(settled, bool), settling_time=1.0, cost=cost),
        certified_starts=np.array([True, True, False]),
    )
    verdict, summary = facts.lqr_verdict(result, comparison), summarise(result, tmp_path)
    assert words in verdict if words else not verdict
    assert ("LQR is as good" in summary) == (share >= 1) and "one quadratic V proves" in summary


def test_a_loop_with_set_points_shows_its_claim_its_steps_and_the_lqg(tmp_path):
    result = servo(th={"start": [-0.1, 0.1]}, w={"start": [-0.1, 0.1]})
    page, summary = page_of(result), summarise(result, tmp_path)
    for words in ("whatever set points", "steps only once", "Beside LQG", "by at most 20 a second"):
        assert words in page.text
    assert "green area" not in page.text and not any("V decreases" in figure for figure in page.figures)
    assert all(
        any(key in figure for figure in page.figures) for key in ("the load steps", "start", "gain (dB)")
    )
    assert re.search(r"th +-0.5 to 0.5 +-0.1 to 0.1 +-1.2 to 1.2 +±0.001\n", summary)
    assert summary.index("Proved:") < summary.index("Expected, not proved:") < summary.index("Overshoot")
