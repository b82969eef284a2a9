"""The observer's Kalman filter is nearly LQG's near rest, and its pull is counted everywhere."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from linearised_loops import best_lqg, impulse_responses, simulate, white_figures, worst_errors
from made_results import STRICT_C, tool
from observed_results import observed, onnx_observer, pendulum, unproved
from proved_designs import refusal

import ddneural
from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.final_error import sharpened
from ddneural.synthesis.observer_filter import with_filter, with_kalman
from ddneural.synthesis.observer_kalman import kalman_filter


@pytest.fixture(scope="module")
def filtered():
    result = observed("pendulum")
    design, certificate = with_filter((result.design, result.certificate), NativeBackend(), Budget())
    assert design.model.observer.kalman is not None
    return replace(
        result, model=design.model, design=design, certificate=sharpened(design, certificate, Budget())
    )


@pytest.fixture(scope="module")
def folder(filtered, tmp_path_factory):
    save_result(filtered, folder := tmp_path_factory.mktemp("filtered"))
    return folder


def with_changed_filter(design, **changes):
    observer = design.model.observer
    observer = replace(observer, kalman=replace(observer.kalman, **changes))
    return replace(design, model=replace(design.model, observer=observer))


def over_lqg(design):
    return np.array(white_figures(design, impulse_responses(design, 400))) / best_lqg(design)


def test_the_filter_brings_the_cost_near_rest_to_that_of_lqg(filtered):
    plain = observed("pendulum")
    cost, change = over_lqg(filtered.design)
    assert 0.99 < cost < 1.1 and change < 1.5
    assert (over_lqg(plain.design) > 3).all()
    assert filtered.certificate.volume > 0.85 * plain.certificate.volume


def test_the_filter_predicts_across_a_delay():
    design = unproved(pendulum(delay=0.02)).design
    kalman = kalman_filter(design, design.model.observer, np.zeros(3))
    assert over_lqg(with_kalman(design, design.model.observer, replace(kalman, widths=np.ones(2))))[0] < 1.1


@pytest.mark.parametrize("narrowed", [1.0, 0.3])
def test_the_worst_run_is_within_the_final_error_whether_or_not_the_clip_bites(filtered, narrowed):
    design = with_changed_filter(filtered.design, widths=narrowed * filtered.model.observer.widths)
    settling = filtered.certificate.witness.parts[0]
    found = final_errors(design, settling.inner_reach, settling.directions, settling.along, Budget())
    plans = [worst_errors(impulse_responses(each, 300)) for each in (design, observed("pendulum").design)]
    worst = np.abs(simulate(design, np.concatenate(plans, axis=2))).max(axis=(0, 2))
    assert (worst <= found.bounds).all()
    assert narrowed < 1 or (found.bounds <= 1.1 * worst).all()


def test_a_pull_that_the_error_does_not_hold_is_refused(filtered):
    design, witness = filtered.design, filtered.certificate.witness
    wider = with_changed_filter(design, widths=1.1 * design.model.observer.widths)
    overflowing = with_changed_filter(design, gap=1e35 * design.model.observer.kalman.gap)
    assert "observer's error is larger" in refusal(wider, witness)
    assert "observer's error is larger" in refusal(overflowing, witness)


@pytest.mark.parametrize("changes", [{"reach": 1e-3}, {"update": 2.0}])
def test_a_filter_that_is_clipped_or_unstable_proves_no_sharp_final_error(filtered, changes):
    kalman = filtered.model.observer.kalman
    design = with_changed_filter(filtered.design, **{k: getattr(kalman, k) * f for k, f in changes.items()})
    assert "final error of theta is undecided" in refusal(design, filtered.certificate.witness)


def test_no_state_of_the_filter_moves_the_estimate_further_than_its_widths(filtered, folder):
    model, update = filtered.model, onnx_observer(folder)
    observer, rest = model.observer, (model.state_equilibrium, model.input_equilibrium)
    history = observer.resting(*rest) + 1e-3 * np.random.default_rng(0).standard_normal(
        observer.gain.shape[1]
    )
    plain = observer.estimate(NUMPY, history[:, None], *rest)[:, 0]
    for state in ([3e38, -3e38], [0.0, 50.0], [-1.0, 0.0]):
        estimate, memory = update(history[:1], history[1:2], np.concatenate([history[2:], state]))
        pull = np.abs(observer.local.coordinates @ (estimate - plain)) / observer.widths
        assert 0.99 < pull.max() < 1.01 and np.isfinite(memory).all()


def test_the_exports_filter_as_the_formula_does(filtered, folder, tmp_path):
    estimation, update = Estimation.of(filtered.problem, filtered.model), onnx_observer(folder)
    single = exact = np.zeros(estimation.memory_size)
    for reading in np.float32(np.pi + 7e-4 * np.random.default_rng(0).uniform(-1, 1, (60, 1))).astype(float):
        found, single = update(reading, [0.0], single)
        (wanted,), (exact,) = ExactObserver(estimation)(reading[None], np.zeros((1, 1)), exact[None])
    assert found == pytest.approx(wanted, abs=2e-5) and np.abs(single[-2:]).min() > 0
    assert ddneural.verify(folder)

    sources = [folder / "controller.c", folder / "test_vectors.c"]
    subprocess.run([tool("gcc"), *STRICT_C, *sources, "-lm", "-o", tmp_path / "test"], check=True)
    assert subprocess.run([tmp_path / "test"], capture_output=True).returncode == 0
    forgetful = tmp_path / "controller.c"
    forgetful.write_text(sources[0].read_text().replace("+ i] = filtered[i];", "+ i] = 0.0f;"))
    subprocess.run(
        [tool("gcc"), "-I", folder, forgetful, sources[1], "-lm", "-o", tmp_path / "test"], check=True
    )
    assert subprocess.run([tmp_path / "test"], capture_output=True).returncode != 0


def test_a_filter_that_would_miss_a_tolerance_is_left_out(filtered):
    plain = observed("pendulum")
    best = sharpened(plain.design, plain.certificate, Budget()).final_error[0]
    assert best < filtered.certificate.final_error[0]
    tables = pendulum()
    tables["states"]["theta"]["tolerance"] = 1.001 * best
    attempt = replace(plain.design, problem=ddneural.load_problem(tables)), plain.certificate
    assert with_filter(attempt, NativeBackend(), Budget()) is attempt
