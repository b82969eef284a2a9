import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from drawn_results import ODD_INPUT, ODD_RATE, ODD_STATE, drawn_result, oddly_named, one_state, without_proof
from matplotlib.contour import ContourSet
from report_pages import Page
from scipy.integrate import odeint

import ddneural
from ddneural.cli.output import summarise
from ddneural.report.facts import claim, rounded
from ddneural.report.page import render_report
from ddneural.report.state_space import region_figure
from ddneural.report.style import house_style
from ddneural.sims import PLANTS


@pytest.fixture(scope="module")
def odd():
    return drawn_result(*oddly_named())


@pytest.fixture(scope="module")
def odd_html(odd):
    return render_report(replace(odd, warnings=("<em>mind</em> the gap",)))


def test_names_stay_text_and_the_page_needs_nothing_else(odd_html):
    page = Page(odd_html)
    assert not page.tags & {"b", "i", "em", "script"}
    for text in (ODD_STATE, ODD_RATE, ODD_INPUT, "<em>mind</em>", "The <i>sky</i> holds."):
        assert text in page.text
    assert len(page.figures) == 6 and all(
        ODD_RATE in figure or ODD_INPUT in figure for figure in page.figures
    )
    assert all(address.startswith(("data:", "#")) for address in page.addresses)


def test_the_claim_comes_first(odd_html):
    text = Page(odd_html).text
    order = ["converges to the equilibrium", "To within", "What you must check", "Expected, not proved"]
    order += ["Quadratic cost", "Phase margin", "For which states", "What is assumed", "What is not proved"]
    order += [
        "The identified model",
        f"4 · {ODD_STATE} + 2 ·",
        "Phase portraits",
        "Beside LQR",
    ]
    places = [text.index(words) for words in order]
    assert places == sorted(places)


def test_the_page_opens_in_a_browser(odd_html, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    (tmp_path / "report.html").write_text(odd_html, encoding="utf-8")
    # The report allows no script, so a page around it asks the browser what it made of it.
    (tmp_path / "probe.html").write_text(
        """<iframe src="report.html" width="1000" height="800" onload="const page = this.contentDocument;
        document.body.textContent = [page.querySelector('h1').firstChild.data.trim(),
          [...page.images].filter(image => image.naturalWidth > 500 && image.height > 100).length,
          page.querySelectorAll('b, script').length,
          page.documentElement.scrollWidth <= 1000].join('|')"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command.append((tmp_path / "probe.html").as_uri())
    seen = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    assert re.search("<body>(.*)", seen)[1].startswith("Certified|6|0|true")


def test_no_proof_shows_where_it_failed_and_what_to_try(odd):
    page = Page(render_report(without_proof(odd, np.array([0.25, 0.5]))))
    assert "Not certified" in page.text and "V <u>rises</u> somewhere" in page.text
    assert f"{ODD_STATE} = 0.25" in page.text and "what to try" in page.text
    assert "every trajectory" not in page.text and "could not" not in page.text
    assert any("the proof failed here" in figure for figure in page.figures)
    assert not any("certified set" in figure for figure in page.figures)


def test_six_states_and_two_inputs_with_and_without_a_candidate():
    result = drawn_result(PLANTS["quadrotor"].problem(), PLANTS["quadrotor"].runs())
    figures = ddneural.plots(result)
    assert len(figures["responses"].axes) == 8
    shown = {name for axes in figures["region"].axes for name in (axes.get_xlabel(), axes.get_ylabel())}
    assert shown == set(result.problem.states)
    page = Page(render_report(without_proof(result, keep_design=False)))
    assert len(page.figures) == 3 and "could not" not in page.text and "Beside LQR" not in page.text


def test_one_state_in_the_deployed_scope():
    problem, log = one_state()
    problem["states"]["x"]["derivative_noise"] = 0.01
    problem["deployment"] = {"period": 0.02, "delay": 0.005}
    page = Page(render_report(drawn_result(problem, log, inner=True)))
    assert len(page.figures) == 6 and "could not" not in page.text
    for words in (
        "every plant that agrees",
        "every 0.02 s",
        "0.005 s late",
        "inner set",
        "±0.0125",
        "unbounded",
    ):
        assert words in page.text
    assert "converges to" not in page.text


def test_a_nominal_claim_is_about_the_model_alone(odd):
    assert claim(odd).startswith("For the identified model, every")


def test_a_part_that_fails_is_named_and_the_rest_is_kept(odd, monkeypatch):
    monkeypatch.setattr("ddneural.report.page.comparison_of", lambda result: 1 / 0)
    monkeypatch.setattr("ddneural.report.figures.portrait_figure", lambda *arguments: [][0])
    page = Page(render_report(odd))
    assert len(page.figures) == 2
    assert "could not be simulated" in page.text and "“phase portraits” could not be drawn" in page.text


def test_the_drawn_edge_is_the_certified_level(demo_folder):
    result, (axes,) = ddneural.load(demo_folder), ddneural.plots(demo_folder)["region"].axes
    ours, theirs = (c for c in axes.collections if isinstance(c, ContourSet) and not c.filled)
    for edge, proved in ((ours, result), (theirs, result.baseline)):
        values = proved.design.lyapunov(edge.get_paths()[0].vertices)
        assert np.median(np.abs(values / proved.certificate.level - 1)) < 0.02


def test_lqr_s_volume_comes_with_what_simulation_shows_of_lqr(demo_folder):
    result = ddneural.load(demo_folder)
    comparison = ddneural.simulate(result)
    page = Page(render_report(result))
    top, share = page.text.partition("For which states")[0], f"({comparison.lqr.converged:.0%})"
    assert "only what a briefly trained V proves" in top and share in top
    assert f"LQR takes {comparison.lqr.settling_time:.3g} s at a cost of {comparison.lqr.cost:.3g}" in top
    assert any("LQR, as far as proved" in figure and share in figure for figure in page.figures)
    assert "only what a briefly trained V proves" in summarise(result, demo_folder)


def test_the_marked_starts_show_how_lqr_fares_on_the_true_plant(demo_folder):
    result, (axes,) = ddneural.load(demo_folder), ddneural.plots(demo_folder)["region"].axes
    marks, gain = (
        {line.get_label(): line.get_xydata() for line in axes.lines},
        ddneural.simulate(result).lqr.gain,
    )
    starts = np.vstack([marks["LQR settles"], marks["LQR does not settle"]])

    def flow(states, _):
        states = states.reshape(-1, 2)
        return PLANTS["pendulum"].derivative(states, np.clip(-states @ gain.T, -20, 20)).ravel()

    # The LQR that keeps the ranges from every start takes 14 s on average, and twice that from the edge.
    runs = odeint(flow, starts.ravel(), np.linspace(0, 60, 6001)).reshape(6001, -1, 2)
    in_range = (np.abs(runs) <= result.problem.ranges[:, 1]).all(axis=(0, 2))
    settles = in_range & (np.abs(runs[-1]) < 0.02).all(axis=1)
    assert len(starts) == 40 and np.mean(settles == (np.arange(40) < len(marks["LQR settles"]))) >= 0.95


def test_a_set_too_thin_for_the_grid_is_still_drawn(odd):
    witness = replace(odd.certificate.witness, level=1e-6 * odd.certificate.level)
    tiny = replace(odd, certificate=replace(odd.certificate, witness=witness), baseline=None)
    with house_style():
        (axes,) = region_figure(tiny, np.empty((0, 2))).axes
    (edge,) = (c for c in axes.collections if isinstance(c, ContourSet) and not c.filled)
    np.testing.assert_allclose(odd.design.lyapunov(edge.get_paths()[0].vertices), witness.level, rtol=0.01)


def test_proved_bounds_are_rounded_to_the_safe_side():
    assert (rounded(0.12399, 3, up=False), rounded(0.12301, 3, up=True)) == (0.123, 0.124)
    assert (rounded(-19.61, 3, up=False), rounded(0.1, 3, up=True)) == (-19.7, 0.1)
