"""A plant whose equations are known, and the logs that it would leave."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data, Deployment, Input, Problem, State, Synthesis
from ddneural.runs import Run
from ddneural.sims.excitation import Experiment, numbered_runs, uniform
from ddneural.sims.integrate import advance

_RUNS = 40
_LONGEST_RUN = 200
_SHORTEST_RUN = 80
_MEAN_HOLD = 25
_BURST_RUNS, _BURST_HOLD = 10, 2
_OVERREACH = 0.25  # of a range's width, so that the logs also cover its ends

_COMMENTS = {
    "logs": "paths or globs, relative to this file",
    "run": "the column that tells runs apart",
    "range": "the proof keeps the state inside",
    "rate": "known kinematics: not fitted",
    "library": "the derivative is fitted as a sum of these terms",
    "limits": "the controller never leaves these",
    "set_points": "the robot may ask for any of these",
    "bias": "an unknown constant adds to the input",
    "slew": "per second",
    "start": "the certificate must cover these states",
    "manoeuvre": "follow a planned path into the region",
}
_OPTIONS = """
# For a proof about every model that agrees with the logs, uncomment:
# [model]
# uncertainty = "estimate"
"""
_DEPLOYMENT = """
# For a proof about the sampled, delayed, float32 loop, uncomment:
# [deployment]
# period = {period:g}
# delay = 0.0
"""


@dataclass(frozen=True, eq=False)
class Plant:
    """`equations` takes the components of x and then of u, and returns those of x'.

    `period` is the logs' sample time in seconds. Long steps of the inputs stay within `excitation` of
    their equilibrium, or use the whole of their limits where it is None. A plant with set points has a
    `deployment`, and so has one that needs a `manoeuvre`.
    """

    description: str
    equations: Callable[..., Sequence[Array]]
    states: dict[str, State]
    inputs: dict[str, Input]
    period: float
    excitation: float | None = None
    deployment: Deployment | None = None
    manoeuvre: bool = False

    def derivative(self, state: ArrayLike, control: ArrayLike) -> Array:
        """The true x', per second, in the shape of `state`.

        Args:
            state: Of shape (states,) or (points, states), in the plant's units.
            control: Of shape (inputs,) or (points, inputs), in the plant's units.
        """
        rates = self.equations(*np.asarray(state, dtype=float).T, *np.asarray(control, dtype=float).T)
        return np.array(np.broadcast_arrays(*rates)).T

    def problem(self) -> Problem:
        """The problem that goes with `runs`. It names no logs."""
        return Problem(
            data=Data(time="time"),
            states=self.states,
            inputs=self.inputs,
            deployment=self.deployment,
            synthesis=Synthesis(manoeuvre=self.manoeuvre),
        )

    def sampled_problem(self, noise: float = 0.0) -> Problem:
        """The problem that goes with `samples`: fitted states have a derivative, within `noise`.

        Args:
            noise: Bound on the error of each derivative, in its state's units per second.
        """
        states = {
            name: state
            if state.rate
            else state.model_copy(
                update={"derivative_column": f"{name}_dot", "derivative_noise": noise or None}
            )
            for name, state in self.states.items()
        }
        return Problem(states=states, inputs=self.inputs, deployment=self.deployment)

    def samples(self, count: int, seed: int = 0, noise: float = 0.0) -> tuple[Run, ...]:
        """One run of uniform, unrelated points, with derivatives that are off by at most `noise`.

        Args:
            count: The number of points.
            seed: Of the random numbers; the same seed gives the same answer.
            noise: Bound on the error of each derivative, in its state's units per second.
        """
        random = np.random.default_rng(seed)
        states = uniform(self.problem().ranges, count, random)
        inputs = uniform(self._excited_range(), count, random)
        derivatives = self.derivative(states, inputs) + random.uniform(-noise, noise, states.shape)
        return (Run(states, inputs, derivatives=derivatives, name="samples"),)

    def runs(self, seed: int = 0) -> tuple[Run, ...]:
        """Short trajectories from all over the ranges, under random steps of the input.

        With an `excitation`, further runs cover the rest of the limits, in steps too short to drive the state
        out of its ranges.

        Args:
            seed: Of the random numbers; the same seed gives the same answer.
        """
        random = np.random.default_rng(seed)
        ranges = self.problem().ranges
        kinds = [(self._excited_range(), _MEAN_HOLD, _RUNS)]
        if self.excitation is not None:
            kinds.append((self.problem().limits, _BURST_HOLD, _BURST_RUNS))
        kept = []
        for limits, hold, runs in kinds:
            experiment = Experiment(
                lambda count: lambda x, u, rows: advance(self.derivative, x, u, self.period, steps=2),
                ranges + np.outer(np.ptp(ranges, axis=1), [-_OVERREACH, _OVERREACH]),
                limits,
                hold,
                random,
            )
            records = experiment.record(uniform(ranges, 10 * runs, random), _LONGEST_RUN)
            kept += [record for record in records if len(record[0]) >= _SHORTEST_RUN][:runs]
        return numbered_runs(kept, self.period)

    def write(self, directory: str | Path, seed: int = 0) -> Path:
        """Write logs.csv and problem.toml, and return the latter. An edited file is never replaced.

        Args:
            directory: The folder, which is made if it is missing.
            seed: Of the random numbers; the same seed gives the same answer.
        """
        folder = Path(directory)
        files = {
            folder / "logs.csv": _as_csv(self.problem(), self.runs(seed)).encode(),
            folder / "problem.toml": self._problem_text().encode(),
        }
        try:
            for path, content in files.items():
                if path.exists() and path.read_bytes() != content:
                    raise InputError(f"{path} exists and differs; move it, or choose another folder")
            folder.mkdir(parents=True, exist_ok=True)
            for path, content in files.items():
                if not path.exists():
                    partial = path.with_name(f".{path.name}.partial")
                    partial.write_bytes(content)
                    partial.replace(path)
        except OSError as error:
            raise InputError(f"{folder}: cannot write the logs: {error.strerror}") from error
        return folder / "problem.toml"

    def _excited_range(self) -> Array:
        if self.excitation is None:
            return self.problem().limits
        rest = np.array([[entry.equilibrium] for entry in self.inputs.values()], dtype=float)
        return np.hstack([rest - self.excitation, rest + self.excitation])

    def _problem_text(self) -> str:
        tables: dict[str, dict[str, Any]] = {"data": {"logs": ["logs.csv"], "time": "time", "run": "run"}}
        for group, signals in (("states", self.states), ("inputs", self.inputs)):
            tables |= {f"{group}.{name}": s.model_dump(exclude_defaults=True) for name, s in signals.items()}
        if self.deployment is not None:
            tables["deployment"] = self.deployment.model_dump(exclude_defaults=True)
        if self.manoeuvre:
            tables["synthesis"] = {"manoeuvre": True}
        lines = [
            f"# {self.description}",
            "# Edit this file, then: ddneural synthesize problem.toml --out result",
        ]
        comments = dict(_COMMENTS)
        for title, table in tables.items():
            lines += ["", f"[{title}]"]
            for key, value in table.items():
                line = f"{key} = {json.dumps(value)}"
                lines.append(f"{line:<34} # {comments.pop(key)}" if key in comments else line)
        options = _OPTIONS + _DEPLOYMENT.format(period=self.period) * ("deployment" not in tables)
        return "\n".join(lines) + "\n" + options


def _as_csv(problem: Problem, runs: Sequence[Run]) -> str:
    """One table with the columns run, time, the states and the inputs. No digit is lost."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["run", "time", *problem.states, *problem.inputs])
    for number, run in enumerate(runs):
        rows = np.column_stack([np.asarray(run.time), run.states, run.inputs]).tolist()
        writer.writerows([number, *row] for row in rows)
    return text.getvalue()
