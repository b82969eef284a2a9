"""The two FMUs, validated and run by FMPy."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from law_results import onnx_call, raw_pid, with_law, written
from made_results import CASES, made_result, tool
from observed_results import COUNT, observed, pendulum, pendulum_rates
from scipy.integrate import solve_ivp

import ddneural
from ddneural.export.packages.fmu import controller_fmu, plant_fmu
from ddneural.export.packages.package import Source
from ddneural.sims import compare

fmpy = pytest.importorskip("fmpy")


def both(result, folder):
    tool("gcc")
    source = Source(result, b"{}")
    return [write(source, folder / f"{write.__name__}.fmu").path for write in (controller_fmu, plant_fmu)]


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    return both(raw_pid(), tmp_path_factory.mktemp("fmus"))


class Running:
    def __init__(self, path, **starts):
        description = fmpy.read_model_description(path)
        self.numbers = {variable.name: variable.valueReference for variable in description.modelVariables}
        folder = path.with_suffix("")
        self.fmu = fmpy.instantiate_fmu(
            folder if folder.exists() else fmpy.extract(path, folder), description
        )
        self.begin(**starts)

    def begin(self, **starts):
        self.time = 0.0
        self.set(**starts)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, **values):
        for name, value in values.items():
            self.fmu.setFloat64([self.numbers[name]], [value])

    def get(self, name, kind="Float64"):
        return getattr(self.fmu, f"get{kind}")([self.numbers[name]])[0]

    def step(self, seconds):
        self.fmu.doStep(self.time, seconds)
        self.time += seconds


def test_fmpy_validates_both_and_odd_names_stay_text(fmus, tmp_path):
    from fmpy.validation import validate_fmu

    tables = CASES["odd"][0]
    result = made_result(tables | {"inputs": tables["inputs"] | {"engaged": {}, "time": {}}}, (4,), ())
    odd = both(result, tmp_path)
    assert [validate_fmu(path) for path in (*fmus, *odd)] == [[]] * 4
    variables = fmpy.read_model_description(odd[0]).modelVariables
    assert [v.name for v in variables if v.causality == "input"] == list(result.model.states)
    assert [v.name for v in variables if v.causality == "output"] == [
        *result.model.inputs,
        "engaged_",
        "status",
    ]


def test_the_sources_agree_with_the_standard_s_headers(fmus, tmp_path):
    headers = Path(fmpy.__file__).with_name("c-code")
    for path in fmus:
        sources = Path(fmpy.extract(path, tmp_path / path.stem), "sources")
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", f"-I{headers}"]
        subprocess.run([tool("gcc"), *flags, "-include", "fmi3Functions.h", sources / "fmu.c"], check=True)


def asked(k):
    return 3.25 if k < 150 else 3.0


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The ONNX files on the true pendulum, with a delay of one period."""
    folder, warm_up = written(raw_pid(), tmp_path_factory.mktemp("onnx")), raw_pid().model.observer.warm_up
    observe, control = (onnx_call(folder / f"{name}.onnx") for name in ("observer", "controller"))
    state, history, memory, last, angles = (
        np.array([3.16, 0.0]),
        np.zeros(2 * warm_up),
        [0.0],
        np.zeros(1),
        [],
    )
    for k in range(400):
        angles.append(state[0])
        (estimate, history), felt = observe(state[:1], last, history), last
        if k >= warm_up:
            last, memory = control(estimate, last, memory, [asked(k)])
        flow = solve_ivp(lambda t, x, u: pendulum_rates(x, u), (0, 0.01), state, args=(felt,), rtol=1e-10)
        state = flow.y[:, -1]
    return angles


@pytest.mark.parametrize(("parts", "reads_first"), [(1, False), (1, True), (4, False)])
def test_they_close_the_loop_as_the_onnx_files_do(fmus, reference, parts, reads_first):
    controller, plant, angles = Running(fmus[0]), Running(fmus[1], theta_start=2.16 / COUNT), []
    for k in range(400 * parts):
        angles.append(1.0 + COUNT * plant.get("theta"))
        controller.set(theta=plant.get("theta"), theta_set_point=(asked(k // parts) - 1.0) / COUNT)
        duty = controller.get("u") if reads_first else None
        controller.step(0.01 / parts)
        plant.set(u=duty or controller.get("u"))
        plant.step(0.01 / parts)
    assert controller.get("engaged", "Boolean") and controller.get("status", "Int32") == 0
    assert angles[::parts] == pytest.approx(reference, abs=3e-6)
    assert angles[-1] == pytest.approx(3.0, abs=0.01)


def test_they_agree_with_simulate(tmp_path):
    tables = pendulum(delay=0.015, observer=False)
    tables["states"] = {
        "theta": {"range": (2, 4), "equilibrium": np.pi, "rate": "omega"},
        "omega": {"range": (-5, 5)},
    }
    result = with_law(tables | {"model": {"equations": tables["model"]["equations"]}}, None)
    simulated = compare(result, written(result, tmp_path), starts=[[3.25, 0.2]])
    paths = both(result, tmp_path)
    controller, plant = Running(paths[0]), Running(paths[1], theta_start=3.25, omega_start=0.2)
    compared = 0
    for k in range(400):
        state = {name: plant.get(name) for name in ("theta", "omega")}
        for place in np.flatnonzero(np.abs(simulated.time - 0.005 * k) < 1e-9):
            assert list(state.values()) == pytest.approx(simulated.neural.states[0, place], abs=5e-6)
            compared += 1
        controller.set(**state)
        plant.set(u=controller.get("u"))
        controller.step(0.005), plant.step(0.005)
    assert compared > 20


def run(controller, updates):
    outputs = []
    for k in range(updates):
        controller.set(theta=(np.pi - 1) / COUNT + k, theta_set_point=1450)
        controller.step(0.01)
        outputs.append(controller.get("u"))
    return outputs


def test_instances_are_apart_and_reset_and_saved_states_work(fmus):
    first, second = Running(fmus[0]), Running(fmus[0])
    fresh = run(first, 60)
    assert len(set(fresh)) > 10 and run(second, 60) == fresh
    saved = first.fmu.serializeFMUState(first.fmu.getFMUState())
    time, later = first.time, run(first, 20)
    assert later != fresh[:20]
    first.fmu.setFMUState(first.fmu.deserializeFMUState(saved))
    first.time = time
    assert run(first, 20) == later == run(second, 20)
    first.fmu.reset()
    first.begin()
    assert run(first, 60) == fresh


@pytest.mark.parametrize("steps", [[0.02], [0.004] * 3])
def test_a_step_over_an_update_is_refused(fmus, steps, capfd):
    controller = Running(fmus[0])
    for step in steps[:-1]:
        controller.step(step)
    with pytest.raises(Exception, match="fmi3DoStep"):
        controller.step(steps[-1])
    assert "certified period of 0.01 s" in capfd.readouterr().out


def test_a_discrete_plant_moves_in_whole_steps_after_its_delay(tmp_path):
    tool("gcc")
    plant = Running(
        plant_fmu(Source(observed("stepped"), b"{}"), tmp_path / "p.fmu").path, p_start=0.5, u=1.0
    )
    p, v = 0.5, 0.0
    for k in range(10):
        plant.step(0.015), plant.step(0.005)
        p, v = p + 0.02 * v, v + 0.04 * np.sin(p) + 0.02 * (k >= 1)
        assert (plant.get("p"), plant.get("v")) == pytest.approx((p, v), abs=1e-12)


def test_without_a_compiler_there_are_only_sources_and_a_foreign_file_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    source, out = Source(raw_pid(), b"{}"), tmp_path / "c.fmu"
    for _ in range(2):
        assert "no C compiler was found" in str(controller_fmu(source, out))
    assert fmpy.supported_platforms(out) == ["c-code"]
    out.write_text("mine")
    with pytest.raises(ddneural.InputError, match="not an FMU that ddneural wrote"):
        controller_fmu(source, out)
