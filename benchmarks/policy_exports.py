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

from ddneural.adapters.policies.onnx_graph import read_graph
from ddneural.algebra import NUMPY, Array
from ddneural.export.folder.result_folder import load_result
from ddneural.export.symbolic import required_design
from ddneural.proof.float32 import float32_error
from ddneural.system.policy import Policy, action_names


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


def exports_agree(folder: Path, path: Path, count: int) -> bool:
    result = load_result(folder)
    policy, ranges = required_design(result).controller, result.problem.ranges
    if not isinstance(policy, Policy) or not policy.layers:
        sys.exit("the result's controller does not come from an ONNX file")
    states = np.random.default_rng(0).uniform(*ranges.T, size=(count, len(ranges)))
    expected = original(path, policy, result.problem.controller.output, states)
    bound, agree = float32_error(policy, ranges), True
    with tempfile.TemporaryDirectory() as scratch:
        runs = [
            ("C, gcc -O2", *run_c(RUN_C, folder, states, len(policy.laws) + 1, Path(scratch, "run.so"))),
            run_onnx(sys.executable, folder, states, Path(scratch)),
        ]
    for name, answers, seconds in runs:
        difference = np.abs(answers[:, :-1] - expected).max(axis=0)
        print(f"{name}: {seconds * 1e6:.1f} µs a step")
        for signal, found, allowed in zip(result.model.inputs, difference, bound, strict=True):
            print(f"  {signal}: largest difference from the file {found:.2e}, derived bound {allowed:.2e}")
        agree = agree and bool((difference <= bound).all())
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a certified result")
    parser.add_argument("policy", type=Path, help="the file that its [controller] named")
    parser.add_argument("--states", type=int, default=1_000_000)
    arguments = parser.parse_args()
    return 0 if exports_agree(arguments.folder.resolve(), arguments.policy, arguments.states) else 1


if __name__ == "__main__":
    sys.exit(main())
