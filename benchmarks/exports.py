"""Measure a result's exports: the error over a million states, the time of a step, and the flash size.

    python benchmarks/exports.py DIR-or-CASE [--python OTHER/bin/python]...

Each `--python` names another environment, with NumPy and an older onnxruntime, to load the files in too.
"""

import argparse
import ctypes
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reporting import figure, header, note, row
from subjects import folder_of

from ddneural.algebra import NUMPY, Array
from ddneural.export.embedded.routines import tested_level
from ddneural.export.estimation import Estimation
from ddneural.export.folder.result_folder import load_result
from ddneural.export.symbolic import required_design
from ddneural.proof.float32 import evaluation_error, float32_error
from ddneural.result import Result

CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]

# A script, so that it also runs where ddneural is not installed.
RUN_ONNX = """
import json, sys, time, timeit
import numpy as np, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
states, answers = np.load(sys.argv[2]), []
for name in ("certified_set", "controller"):
    session = onnxruntime.InferenceSession(f"{sys.argv[1]}/{name}.onnx", options, ["CPUExecutionProvider"])
    answers.insert(0, np.vstack([session.run(None, {"obs": x[None]})[0] for x in states]))
np.save(sys.argv[3], np.hstack(answers))
feed = {"obs": states[:1]}
times = timeit.repeat(lambda: session.run(["actions"], feed), timer=time.process_time, number=500, repeat=101)
print(json.dumps([onnxruntime.__version__, sorted(times)[50] / 500]))
"""

RUN_C = """
#include <time.h>
#include "controller.h"
double run(const float *states, float *answers, long count)
{
    const long width = DDNEURAL_INPUTS + 1;
    clock_t start;
    long k;
    for (k = 0; k < count; ++k)
        answers[k * width + DDNEURAL_INPUTS] = ddneural_inside(states + k * DDNEURAL_STATES);
    start = clock();
    for (k = 0; k < count; ++k)
        ddneural_control(states + k * DDNEURAL_STATES, answers + k * width);
    return (double)(clock() - start) / CLOCKS_PER_SEC / count;
}
"""

RUN_OBSERVER = """
#include <time.h>
#include "controller.h"
double run(const float *blocks, float *estimates, long count)
{
    static ddneural_memory memory;
    float input[DDNEURAL_INPUTS];
    const clock_t start = clock();
    long k;
    for (k = 0; k < count; ++k) {
        const float *block = blocks + k * (DDNEURAL_SENSORS + DDNEURAL_INPUTS);
        ddneural_observe(&memory, block, block + DDNEURAL_SENSORS, estimates + k * DDNEURAL_STATES);
        ddneural_control(estimates + k * DDNEURAL_STATES, input);
    }
    return (double)(clock() - start) / CLOCKS_PER_SEC / count;
}
"""


def run_onnx(python: str, folder: Path, states: Array, scratch: Path) -> tuple[str, Array, float]:
    given, answers = scratch / "states.npy", scratch / "answers.npy"
    np.save(given, states.astype(np.float32))
    printed = subprocess.check_output([python, "-c", RUN_ONNX, folder, given, answers], cwd=scratch)
    version, seconds = json.loads(printed)
    return f"onnxruntime {version}", np.load(answers).astype(float), seconds


def run_c(source: str, folder: Path, rows: Array, width: int, library: Path) -> tuple[Array, float]:
    """So wide a row of answers for each of the `rows`, and the seconds that each took."""
    library.with_suffix(".c").write_text(source)
    sources = [str(library.with_suffix(".c")), str(folder / "controller.c")]
    subprocess.run(
        ["gcc", "-O2", "-shared", "-fPIC", f"-I{folder}", *sources, "-lm", "-o", library], check=True
    )
    run = ctypes.CDLL(str(library)).run
    run.restype = ctypes.c_double
    given, answers = rows.astype(np.float32), np.empty((len(rows), width), np.float32)
    seconds = run(given.ctypes, answers.ctypes, ctypes.c_long(len(rows)))
    return answers.astype(float), seconds


def judge_observer(result: Result, folder: Path, count: int, scratch: Path) -> bool:
    """Observer and controller together, on a slow sweep of the readings under random inputs."""
    estimation = Estimation.of(result.problem, result.model)
    ranges, window, p = estimation.block_ranges, estimation.observer.warm_up + 1, len(estimation.sensors)
    shares = np.random.default_rng(0).random((count + window, len(ranges)))
    shares[:, :p] = 0.5 + 0.4 * np.sin(np.outer(np.arange(len(shares)), 1e-3 * np.sqrt(np.arange(2, p + 2))))
    blocks = ranges[:, 0] + shares * np.diff(ranges).T
    estimates, seconds = run_c(
        RUN_OBSERVER, folder, blocks, len(result.model.states), scratch / "observer.so"
    )
    ends = np.arange(window, len(blocks), 1 + count // 50_000)
    histories = blocks[ends[:, None] - np.arange(window)].reshape(len(ends), -1)
    error = np.abs(estimates[ends] - estimation.estimate(NUMPY, histories.T).T).max(axis=0)
    bound = evaluation_error(estimation.estimate, np.tile(ranges, (window, 1)))
    note(
        f"Observer and controller, C, gcc -O2: {seconds * 1e6:.2f} µs a step, with a warm-up of {window - 1}"
    )
    for name, found, allowed in zip(result.model.states, error, bound, strict=True):
        note(f"  {name}: largest error {found:.2e}, derived bound {allowed:.2e}")
    return bool((error <= bound).all())


def flash_size(folder: Path, functions: list[str], scratch: Path) -> int:
    """Bytes of a firmware that holds these functions and all that they need, tanhf included."""
    options = ["-O2", "-ffunction-sections", "-fdata-sections", "-nostartfiles", "-Wl,--gc-sections"]
    options += [f"-Wl,--entry={functions[0]}", *(f"-Wl,--undefined={name}" for name in functions)]
    source = str(folder / "controller.c")
    subprocess.run(["arm-none-eabi-gcc", *CORTEX_M4F, *options, source, "-lm"], cwd=scratch, check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", "a.out"], cwd=scratch, text=True)
    return sum(map(int, sizes.splitlines()[1].split()[:2]))


def judge(result: Result, states: Array, count: int, name: str, answers: Array, seconds: float) -> bool:
    """The first `count` states are within the ranges; the others are far outside."""
    design, limits = required_design(result), result.problem.limits
    inputs, said = answers[:, :-1], answers[:count, -1] == 1
    parts = np.array_split(states[:count], 1 + count // 10_000)
    error = np.abs(inputs[:count] - np.vstack([design.controller(part) for part in parts])).max(axis=0)
    inside = np.concatenate([design.lyapunov(part) for part in parts]) <= tested_level(result)
    bound = float32_error(design.controller, result.problem.ranges)
    beyond = int((~((limits[:, 0] <= inputs) & (inputs <= limits[:, 1]))).sum())
    errors = figure(error.max(), 2), figure(bound.max(), 2)
    row(name, figure(seconds * 1e6, 2), *errors, beyond, (said & ~inside).sum())
    return bool((error <= bound).all() and not beyond and not (said & ~inside).any())


def exports_hold(folder: Path, count: int, interpreters: list[str]) -> bool:
    result = load_result(folder)
    centre = result.problem.equilibrium
    states = np.random.default_rng(0).uniform(*result.problem.ranges.T, size=(count, len(centre)))
    states = np.vstack([states, centre + 1000 * (states[: count // 100] - centre)])
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        runs = [
            ("C, gcc -O2", *run_c(RUN_C, folder, states, len(result.model.inputs) + 1, scratch / "run.so"))
        ]
        for python in (sys.executable, *interpreters):
            runs.append(run_onnx(str(Path(python).absolute()), folder, states, scratch))
        header("Runtime", "One step, µs", "Largest error", "Its bound", "Beyond the limits", "Wrongly inside")
        verdicts = [judge(result, states, count, *run) for run in runs]
        if result.model.observer:
            verdicts.append(judge_observer(result, folder, count, scratch))
        if shutil.which("arm-none-eabi-gcc"):
            functions = ["ddneural_control", *(["ddneural_observe"] if result.model.observer else [])]
            step = flash_size(folder, functions, scratch)
            both = flash_size(folder, [*functions, "ddneural_inside"], scratch)
            header("Flash of a Cortex-M4F: the step, `tanhf` included", "With `ddneural_inside`")
            row(f"{step:,} B", f"{both:,} B")
        else:
            note("The flash size is not measured, since arm-none-eabi-gcc is not installed.")
    return all(verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("subject", help="a certified result's folder, or a case of subjects.py")
    parser.add_argument("--python", action="append", default=[], help="another interpreter")
    parser.add_argument("--states", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with folder_of(arguments.subject) as folder:
        return 0 if exports_hold(folder, arguments.states, arguments.python) else 1


if __name__ == "__main__":
    sys.exit(main())
