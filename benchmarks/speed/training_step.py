"""The CPU time of one training step's loss and gradients: replayed from the recording, and by torch.

Run with: python benchmarks/speed/training_step.py
Torch runs the recording's own operations eagerly, on one thread, so it too is spared what is repeated or
unused. Both must give the same gradient.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy.special import expit

import ddneural
from ddneural.budget import Budget
from ddneural.synthesis.recording.entries import Entry, Tape
from ddneural.synthesis.recording.replay import _needed
from ddneural.synthesis.recording.traced import Traced, as_matrix
from ddneural.synthesis.training.first_fit import first_trainer, fit_ellipsoid
from ddneural.synthesis.training.loss import Settings
from ddneural.synthesis.training.recorded_loss import RecordedLoss

sys.path.append(str(Path(__file__).parents[1]))
from loops import cart_pole, states, timed

PENDULUM = {
    "states": states({"th": "w"}, th=3, w=8),
    "inputs": {"u": {"limits": (-6, 6)}},
    "model": {"equations": ["der(w) = 9.81*sin(th) + u"]},
}
PROBLEMS = {
    "Pendulum": PENDULUM,
    "Cart-pole": cart_pole(),
    "Cart-pole at 50 Hz, one period late": timed(cart_pole(), 50, 1),
}
STEPS = 200


def torch_operation(entry: Entry, dtype: torch.dtype) -> Callable[..., torch.Tensor]:
    def block(corner, shape):
        return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))

    def assembled(*parts):
        for axis in (0, 1):  # Most parts lie side by side, and torch joins those in one call.
            if all(part.shape[1 - axis] == entry.shape[1 - axis] for part in parts):
                return torch.cat(parts, axis)
        raise ValueError("the loss assembles a matrix from parts that do not lie side by side")

    if entry.operation == "block":
        where = block(entry.detail, entry.shape)
        return lambda a: a[where]
    if entry.operation == "defined":
        return lambda a, _: torch.nan_to_num(a, entry.operands[1].number, 1e30, -1e30)
    return {
        "assembled": assembled,
        "matmul": torch.matmul,
        "transpose": torch.t,
        "fixed": torch.detach,
        "broadcast": lambda a: a.expand(entry.shape),
        "reshape": lambda a: a.reshape(entry.shape),
        "opaque": lambda a: torch.as_tensor(entry.detail(a.detach().numpy())).reshape(entry.shape),
        np.less: lambda a, b: (a < b).to(dtype),
        expit: torch.sigmoid,
    }.get(entry.operation) or getattr(torch, entry.operation.__name__)


def by_torch(loss: RecordedLoss, points: np.ndarray, sizes: list[int], settings: Settings) -> Callable:
    """A function that gives the gradients for the weights and the points."""
    tape, arrays = Tape(), [loss._candidate.weights, points, *map(np.array, settings)]
    traced = [Traced(tape, tape.argument(as_matrix(array.shape)), array.ndim) for array in arrays]
    total = loss.loss(traced[0], traced[1], sizes, Settings(*traced[2:]))[0].entry
    dtype, program = torch.as_tensor(points).dtype, []
    given = {
        own.entry: torch.tensor(array, dtype=dtype).reshape(own.entry.shape)
        for own, array in zip(traced, arrays, strict=True)
    }
    trained = [given[own.entry].requires_grad_() for own in traced[:2]]
    for entry in _needed(tape, [total]):
        if entry.operation == "constant":
            given[entry] = torch.tensor(np.frombuffer(entry.detail).reshape(entry.shape), dtype=dtype)
        elif entry.operation != "argument":
            program.append((entry, torch_operation(entry, dtype)))

    def gradients():
        values = dict(given)
        for entry, operation in program:
            values[entry] = operation(*[values[operand] for operand in entry.operands])
        return torch.autograd.grad(values[total], trained)

    return gradients


def milliseconds(function: Callable, calls: int) -> float:
    """The least of five means."""
    means = []
    for _ in range(5):
        started = time.process_time()
        for _ in range(calls):
            function()
        means.append((time.process_time() - started) / calls)
    return 1000 * min(means)


def measure(tables: dict) -> str:
    problem = ddneural.load_problem(tables)
    model = ddneural.identify(problem).model
    trainer = first_trainer(problem.at_equilibrium(model.state_equilibrium), model, None)
    fit_ellipsoid(trainer, Budget())
    trainer.deepen(*((width,) for width in trainer.recipe.widths))
    short = replace(trainer.recipe.first_round, steps=STEPS)
    with mock.patch.object(RecordedLoss, "slopes", autospec=True, side_effect=RecordedLoss.slopes) as slopes:
        trainer.train(short, Budget(), "")
    loss, *last_step = slopes.call_args.args
    gradients, ours = by_torch(loss, *last_step), loss.slopes(*last_step)[1]
    difference = np.linalg.norm(gradients()[0].numpy().ravel() - ours) / np.linalg.norm(ours)
    if not difference < 0.01:
        sys.exit(f"the two gradients differ by {difference:.1%}")
    replayed, eager = milliseconds(lambda: loss.slopes(*last_step), 50), milliseconds(gradients, 20)
    return f"{replayed:.2f} | {eager:.2f} | {eager / replayed:.1f} | {difference:.0e}"


def main() -> None:
    torch.set_num_threads(1)
    print("| Loop | Replay, ms | Torch, ms | Ratio | Gradients differ by |\n" + "|---" * 5 + "|")
    for name, tables in PROBLEMS.items():
        print(f"| {name} | {measure(tables)} |", flush=True)


if __name__ == "__main__":
    main()
