"""ddneural_update: from raw readings to raw inputs, with the warm-up, the hand-over and the drop-out."""

import ctypes
import subprocess
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from law_results import onnx_call, raw_pid, written
from made_results import CASES, STRICT_C, made_result, tool
from observed_results import COUNT

from ddneural.export.folder.loop_files import RawSignal

ENGAGED, NOT_FINITE, WARMING_UP, OUTSIDE, OUT_OF_RANGE = range(5)
PROBE = '#include "loop.h"\nint why(ddneural_loop *);\nint why(ddneural_loop *l) { return l->dropped_out; }\n'


def compiled(result, folder):
    (written(result, folder) / "probe.c").write_text(PROBE)
    command = [tool("gcc"), *STRICT_C, "-shared", "-fPIC", "loop.c", "controller.c", "probe.c", "-lm"]
    subprocess.run([*command, "-o", "loop.so"], cwd=folder, check=True)
    return folder


class Loop:
    def __init__(self, folder, inputs=1):
        self.library, self.memory = ctypes.CDLL(str(folder / "loop.so")), ctypes.create_string_buffer(8192)
        self.inputs = np.zeros(inputs)

    def __call__(self, readings, set_points=None, command=None):
        arrays = [x if x is None else np.array(x, float, ndmin=1) for x in (readings, set_points, command)]
        pointers = [x if x is None else x.ctypes for x in arrays]
        return self.library.ddneural_update(self.memory, *pointers, self.inputs.ctypes)


def counts(angle):
    return (angle - 1.0) / COUNT


def torque(loop):
    return 2.0 - 4 / 255 * loop.inputs[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return compiled(raw_pid(), tmp_path_factory.mktemp("loop"))


WARM_UP = raw_pid().model.observer.warm_up


def test_it_warms_up_and_then_gives_what_the_onnx_files_give(folder):
    loop, observe, control = (
        Loop(folder),
        *(onnx_call(folder / f"{n}.onnx") for n in ("observer", "controller")),
    )
    history, memory, last = np.zeros(2 * WARM_UP), [0.0], [0.0]
    for k in range(WARM_UP + 30):
        angle = np.pi + 0.02 * np.sin(k / 9)
        status, (estimate, history) = loop(counts(angle), counts(3.2)), observe([angle], last, history)
        assert status == (ENGAGED if k >= WARM_UP else WARMING_UP)
        if status == ENGAGED:
            last, memory = control(estimate, last, memory, [3.2])
        assert torque(loop) == pytest.approx(last[0], abs=2e-3)
        last = [torque(loop)]
    assert abs(last[0]) > 0.1


@pytest.mark.parametrize(("reading", "reason"), [(np.nan, NOT_FINITE), (counts(4.3), OUT_OF_RANGE)])
def test_it_drops_out_with_a_reason_and_starts_afresh(folder, reading, reason):
    loop, rest = Loop(folder), counts(np.pi)

    def engage():
        assert [loop(rest, rest + 30) for _ in range(WARM_UP + 1)] == [WARMING_UP] * WARM_UP + [ENGAGED]
        return torque(loop)

    first = engage()
    assert [loop(rest, rest + 30) for _ in range(3)] == [ENGAGED] * 3 and not loop.library.why(loop.memory)
    for _ in range(6):
        assert loop(reading, rest) == loop.library.why(loop.memory) == reason
    assert engage() == pytest.approx(first, abs=1e-3)


def test_outside_the_set_the_command_passes_within_the_slew_and_the_limits(folder):
    loop, torques = Loop(folder), []
    for k in range(WARM_UP + 12):
        assert loop(counts(4.1), None, 127.5 if k <= WARM_UP else -900) in (WARMING_UP, OUTSIDE)
        torques.append(torque(loop))
    assert loop(counts(4.1), None, np.nan) == OUTSIDE and torque(loop) == pytest.approx(1.6, abs=1e-4)
    assert torques[WARM_UP : WARM_UP + 7] == pytest.approx([0, 0.4, 0.8, 1.2, 1.6, 2, 2], abs=1e-4)


def test_it_engages_only_if_the_state_is_inside_whatever_the_noise(tmp_path):
    result = made_result(CASES["odd"][0], (8,), ())
    model, design, level = result.model, result.design, result.certificate.level
    noisy = replace(model, uncertainty=replace(model.uncertainty, noise=np.array([0.2, 0, 0])))
    result = replace(result, model=noisy, design=replace(design, model=noisy))
    folder, verdicts = compiled(result, tmp_path), set()
    for reading in np.random.default_rng(0).uniform(*result.problem.ranges.T, (400, 3)):
        states = reading + np.outer(np.linspace(-0.2, 0.2, 5), (1, 0, 0))
        inside = (design.lyapunov(states) <= level) & (states[:, 0] >= -1) & (states[:, 0] <= 4.5)
        engaged = Loop(folder, 3)(reading) == ENGAGED
        assert inside.all() or not engaged
        verdicts.add((engaged, bool(inside[2])))
    assert verdicts == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize(
    ("scale", "offset", "size"), [(COUNT, 1.0, 4.1416), (0.1, -40.0, 2.0), (3.3, 0.0, 1.0)]
)
def test_a_conversion_in_double_stays_within_the_charge_for_a_cast(scale, offset, size):
    signal = RawSignal("x", "x", scale, offset, 0.0, size)
    assert not signal.uncounted_rounding(2.0**-53) and signal.uncounted_rounding(2.0**-24)
    for raw in map(signal.raw, np.random.default_rng(0).uniform(-size, size, 2000)):
        exact = Fraction(scale) * Fraction(raw) + Fraction(offset)
        assert abs(Fraction(float(np.float32(scale * raw + offset))) - exact) <= size * 2.0**-24
    assert replace(signal, offset=1e12).uncounted_rounding(2.0**-53)
    assert not replace(signal, scale=-0.25, offset=0.0).uncounted_rounding(2.0**-24)
