"""What is said before "Certified": where the logs are silent, and an export that cannot engage."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from observed_results import observed
from thruster_logs import between, pendulum, pendulum_logs, proved
from weak_pendulum import stored_swing_up

import ddneural
from ddneural import cautions
from ddneural.cautions import with_cautions
from ddneural.cli.output import summarise
from ddneural.report import page

SILENT = {
    "hanging": ("th", {"command": between(-6, 6), "around": (np.pi, 0.2), "speed": 4.0}),
    "small inputs": ("u", {"command": between(-2.5, 2.5), "driver": lambda u: np.clip(u, -3, 3)}),
    "forward only": ("u", {"command": between(0, 6), "driver": lambda u: np.maximum(u, 0.5 * u)}),
    "two levels": ("u", {"command": lambda rng, n: rng.choice([-6.0, 6.0], n)}),
    "three levels": ("u", {"command": lambda rng, n: rng.choice([-6.0, 0.0, 6.0], n)}),
    "none near rest": ("u", {"command": lambda rng, n: rng.choice([-1, 1], n) * rng.uniform(1.2, 6, n)}),
}


def top_of_report(result, monkeypatch):
    monkeypatch.setattr(page, "drawings", lambda *_: {})
    monkeypatch.setattr(page, "comparison_of", lambda _: None)
    return html.unescape(re.search("<header.*</header>", page.render_report(result), re.S)[0])


@pytest.mark.parametrize("case", SILENT)
def test_the_signal_is_named_and_the_advised_experiment_covers_it(case):
    name, keys = SILENT[case]
    logs = pendulum_logs(**keys)
    result = proved(pendulum(), logs)
    assert result.extrapolated == (name,) and f"extrapolated in {name}." in result.warnings[0]
    assert not any(f"of {name} lie" in warning for warning in result.warnings)
    assert any(f"of {name} lie" in warning for warning in ddneural.identify(pendulum(), logs).warnings)
    low, high = map(
        float, re.search(r"(?:levels|values) from (\S+) to ([\d.]*\d)", result.warnings[0]).groups()
    )
    advised = (
        {"command": between(low, high)} if name == "u" else {"around": ((low + high) / 2, (high - low) / 2)}
    )
    mended = proved(pendulum(), logs + pendulum_logs(**keys | advised, seed=1))
    assert not mended.extrapolated and not mended.cautions


@pytest.mark.parametrize("seed", range(3))
def test_well_covered_logs_get_no_warning(seed):
    assert not proved(pendulum(), pendulum_logs(between(-6, 6), noise=1e-3, seed=seed)).warnings


def test_only_where_the_loop_goes_counts():
    wide = pendulum({"range": (-1, 1)}, {"range": (-40, 40)})
    result = proved(wide, pendulum_logs(between(-6, 6)))
    assert not result.extrapolated and "range of w lies outside the data" in result.warnings[0]


def test_whole_turns_count_only_where_no_term_notices_them():
    logs = pendulum_logs(between(-6, 6), around=(2 * np.pi, 1.0))
    logs = [log for log in logs if log["th"].min() > 1.5]

    def share(*more):
        tables = pendulum(library=["sin(th)", "w", "u", *more])
        return ddneural.identify(tables, logs).to_json()["coverage"]["th"]["share"]

    assert (share(), share("th")) == (1, 0)


def test_a_few_stray_samples_cover_nothing():
    logs = pendulum_logs(between(0, 6))
    for k, log in enumerate(logs[:12]):
        log["u"][-1] = -6 + k / 2
    assert ddneural.identify(pendulum(), logs).to_json()["coverage"]["u"]["share"] == pytest.approx(
        0.5, abs=0.05
    )


def test_the_command_and_the_folder_name_the_signal_first(run, tmp_path, monkeypatch):
    log = pendulum_logs(between(0, 6))
    rows = [np.column_stack([np.full(120, k), *one.values()]) for k, one in enumerate(log)]
    np.savetxt(tmp_path / "log.csv", np.vstack(rows), delimiter=",", header="run,time,th,w,u", comments="")
    (tmp_path / "problem.toml").write_text(
        '[data]\nlogs = ["log.csv"]\nrun = "run"\n[states.th]\nrange = [-1, 1]\nrate = "w"\n[states.w]\n'
        'range = [-3, 3]\n[inputs.u]\nlimits = [-6, 6]\n[model]\nlibrary = ["sin(th)", "w", "u"]\n'
    )
    quick = replace(proved(pendulum(), log), warnings=(), extrapolated=())
    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", lambda *_: quick)
    monkeypatch.setattr("ddneural.confirmation.with_confirmed_proofs", lambda result, *_: result)
    monkeypatch.setattr(page, "drawings", lambda *_: {})
    done = run("synthesize", tmp_path / "problem.toml", "--out", tmp_path / "result")
    assert done.status == 0 and done.out.startswith("Caution: the certificate is extrapolated in u.")
    stored = ddneural.load(tmp_path / "result")
    assert stored.extrapolated == ("u",) and done.out.splitlines()[0] in top_of_report(stored, monkeypatch)


def test_an_export_that_can_never_engage_says_so_first(tmp_path, monkeypatch):
    able = replace(observed("pendulum"), warnings=("Another warning.",))
    assert able.certificate.witness.estimate_level > 0 and not with_cautions(able, ()).cautions
    witness = replace(able.certificate.witness, estimate_level=0.0)
    result = with_cautions(replace(able, certificate=replace(able.certificate, witness=witness)), ())
    first = summarise(result, tmp_path).splitlines()[0]
    assert "can never engage" in first and first in top_of_report(result, monkeypatch)


def test_the_path_of_a_manoeuvre_counts_as_well_as_its_region():
    result = stored_swing_up()
    spans = cautions._spans(result.design, result.certificate.witness)
    start, planned = result.problem.start, result.design.law.inputs
    assert (spans[:2, 0] <= start[:, 0]).all() and (start[:, 1] <= spans[:2, 1]).all()
    assert spans[0, 0] < 0 < spans[0, 1] and spans[2, 0] <= planned.min() < planned.max() <= spans[2, 1]
