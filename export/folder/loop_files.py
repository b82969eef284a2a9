"""loop.c and loop.h: the one call for each update, from raw readings to raw inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.c_files import templates
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.routines import rounded_inward, wrap_error
from ddneural.export.interface import required_design, usual_inputs
from ddneural.export.ports import Ports
from ddneural.export.wrapping import Wrap
from ddneural.problem import Problem
from ddneural.proof.angle_windows import TURN
from ddneural.proof.float32 import ROUNDOFF
from ddneural.result import Result
from ddneural.system.estimator import estimator_of
from ddneural.system.memory import Actuators


@dataclass(frozen=True)
class RawSignal:
    """In the problem it is `scale` · raw + `offset`, rests at `rest`, and is at most `size` in magnitude."""

    name: str
    column: str
    scale: float
    offset: float
    rest: float
    size: float

    def raw(self, value: float) -> float:
        return float((value - self.offset) / self.scale)

    def uncounted_rounding(self, roundoff: float) -> float:
        """What its conversion can add in arithmetic with this roundoff; 0 if the proof has room for that.

        The proof charges a roundoff of `size` for a cast to float32. But a cast is off by at most half a
        step, and by no more than the distance to the power of two below, so some of that charge is spare.
        """
        if not self.offset and abs(np.frexp(self.scale)[0]) == 0.5:
            return 0.0
        below = 2.0 ** (int(np.frexp(self.size)[1]) - 1)
        spare = ROUNDOFF * self.size - min(ROUNDOFF * below, max(self.size - below, ROUNDOFF * below / 2))
        # The two constants, the product or the quotient, and the sum round once each.
        error = 4 * roundoff * (self.size + abs(self.offset))
        return error if error > spare else 0.0


@dataclass(frozen=True)
class LoopCall:
    """The signals of `ddneural_update`. `parts` names the exported functions that it calls."""

    states: Sequence[RawSignal]
    readings: Sequence[RawSignal]
    set_points: Sequence[RawSignal]
    inputs: Sequence[RawSignal]
    parts: frozenset[str]

    @classmethod
    def of(cls, result: Result) -> "LoopCall":
        problem, model, ports = result.problem, result.model, Ports.of(result)
        sizes = np.abs([*problem.ranges, *usual_inputs(result)])
        rests = (*model.state_equilibrium, *model.input_equilibrium)
        signals = {
            name: RawSignal(name, s.column or name, s.scale, s.offset, float(rest), float(size.max()))
            for (name, s), rest, size in zip(
                (problem.states | problem.inputs).items(), rests, sizes, strict=True
            )
        }
        states = [signals[name] for name in model.states]
        asked = zip(problem.tracked, problem.set_points, strict=True)
        return cls(
            states,
            [signals[name] for name in ports.claims.get("sensors", model.states)],
            [replace(states[i], rest=float(np.clip(states[i].rest, *ends))) for i, ends in asked],
            [signals[name] for name in model.inputs],
            frozenset(function.name for function in ports.float32),
        )


def loop_files(result: Result) -> dict[str, bytes]:
    call, design = LoopCall.of(result), required_design(result)
    read = [result.model.states.index(signal.name) for signal in call.readings]
    wrap = Wrap.of_plant(result.problem, result.model)
    values = {
        "headline": headline(result),
        "call": call,
        "remembers": design.law is not None,
        "ranges": _reading_ranges(result, wrap)[read],
        "periodic": [wrap.wrapped[i] for i in read],
        "turn": TURN,
        "limits": rounded_inward(result.problem.limits),
        "steps": _steps(result.problem),
    }
    environment = templates("ddneural.export.embedded")
    return {n: environment.get_template(f"{n}.j2").render(values).encode() for n in ("loop.h", "loop.c")}


def _reading_ranges(result: Result, wrap: Wrap) -> Array:
    """A reading beyond these shows that the state has left its ranges."""
    ranges = result.problem.ranges
    margin = estimator_of(result.model).reading_noise + wrap_error(ranges, wrap, 1)
    return ranges + np.outer(margin, (-1.0, 1.0))


@np.errstate(invalid="ignore")
def _steps(problem: Problem) -> list[float | None]:
    return [float(step) if step < np.inf else None for step in Actuators.of(problem).steps]
