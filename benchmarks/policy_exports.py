"""Compare the exports of a certified policy with the user's own ONNX file, over a million states.

    python benchmarks/policy_exports.py DIR POLICY.onnx

The file runs untouched under onnxruntime. Its observations, the laws and the clip are taken in float64.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
from exports import RUN_C, run_c, run_onnx
from reporting import figure, header, row

from ddneural.adapters.policies.onnx_graph import read_graph
from ddneural.algebra import NUMPY, Array
from ddneural.export.folder.result_folder import load_result
from ddneural.export.symbolic import required_design
from ddneural.proof.float32 import float32_error
from ddneural.system.policy import Policy, action_names

TITLES = "Largest difference: C", "onnxruntime", "`float32_error`"


def original(path: Path, policy: Policy, output: str | None, states: Array) -> Array:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
    (port,), size = session.get_inputs(), len(policy.layers[-1].bias)
    wanted = [read_graph(path, len(policy.observations), output, size.__eq__).output]
    signals = dict(zip(policy.states, states.T, strict=True))
    fed = [np.broadcast_to(term.evaluate(NUMPY, signals), len(states)) for term in policy.observations]
    shape = [size if isinstance(size, int) else 1 for size in port.shape]
    shape = shape if np.prod(shape) == len(fed) else [*shape[:-1], len(fed)]
    rows = np.column_stack(fed).astype(float if "double" in port.type else np.float32).reshape(-1, *shape)
    actions = np.array([session.run(wanted, {port.name: row})[0].ravel() for row in rows], dtype=float)
    signals |= dict(zip(action_names(actions.shape[1]), actions.T, strict=True))
    command = [np.broadcast_to(law.evaluate(NUMPY, signals), len(states)) for law in policy.laws]
    return np.clip(np.column_stack(command), policy.limits[:, 0], policy.limits[:, 1])


def differences(folder: Path, path: Path, count: int) -> list[str]:
    """The cells under `TITLES`. A difference beyond its bound is an error."""
    result = load_result(folder)
    policy, ranges = required_design(result).controller, result.problem.ranges
    if not isinstance(policy, Policy) or not policy.layers:
        sys.exit("the result's controller does not come from an ONNX file")
    states = np.random.default_rng(0).uniform(*ranges.T, size=(count, len(ranges)))
    expected = original(path, policy, result.problem.controller.output, states)
    bound = float32_error(policy, ranges)
    with tempfile.TemporaryDirectory() as scratch:
        runs = [
            ("C, gcc -O2", *run_c(RUN_C, folder, states, len(policy.laws) + 1, Path(scratch, "run.so"))),
            run_onnx(sys.executable, folder, states, Path(scratch)),
        ]
    found = np.array([np.abs(answers[:, :-1] - expected).max(axis=0) for _, answers, _ in runs])
    if not (found <= bound).all():
        raise RuntimeError(f"the exports differ from {path} by {found}, which is more than {bound}")
    return [figure(each.max(), 2) for each in (*found, bound)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a certified result")
    parser.add_argument("policy", type=Path, help="the file that its [controller] named")
    parser.add_argument("--states", type=int, default=1_000_000)
    arguments = parser.parse_args()
    header(*TITLES)
    row(*differences(arguments.folder.resolve(), arguments.policy, arguments.states))


if __name__ == "__main__":
    main()
