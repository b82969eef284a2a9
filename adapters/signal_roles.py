"""Guess which of a log's signals are states and which are inputs, from names, units and how they move."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ddneural.adapters.log import Values
from ddneural.adapters.names import split_unit, time_unit
from ddneural.algebra import Array

MOST_SIGNALS = 12
MOST_INPUTS = 4


def _words(text: str) -> re.Pattern[str]:
    return re.compile(rf"(?:^|_)(?:{'|'.join(text.split())})(?=\d*(?:$|_))")


_COMMAND = _words("u cmd command input action ctrl pwm duty throttle")
_ACTUATOR = _words(
    "tau torque force effort volt voltage vir thrust heater heating valve pump control steer(?:ing)?"
)
_ANGLE = _words("angle theta alpha beta phi psi th pitch roll yaw tilt")
_POSITION = _words("pos position displacement translation q[a-ce-z]? qpos")
_SPEED = _words(r"vel velocity speed rate omega qd dq qvel rpm \w*dot")
_SENSED = _words("temp temperature level pressure concentration height")
_REFERENCE = _words("target setpoint set_point sp ref reference des desired goal soll sollwert")
_SET = re.compile(r"^set_|_set$")
_BY_PRODUCT = _words(
    "feedforward ff fric error err saturation saturated flags? status mode armed time battery control_output"
)
_COPY = _words("con cmd filt filtered est estimated")
_ORIGINAL = _words("meas measured raw actual")
_ANGLE_UNIT = re.compile(r"(rad(ian)?s?|deg(ree)?s?|°)$")
_LENGTH_UNIT = re.compile(r"[mcμu]?m$")
_SENSED_UNIT = re.compile(r"(deg ?[CF]|°[CF]|K|k?Pa|bar|rpm|(rad|deg|°|m|mm)/s)$")
_ACTUATOR_UNIT = re.compile(r"(%|m?N[ .·*]?m?)$")
_RATES = (
    ("position", "velocity"),
    ("pos", "vel"),
    ("theta", "omega"),
    ("angle", "rate"),
    ("q", "qd"),
    ("q", "dq"),
)


def identifier(column: str) -> str:
    letters = unicodedata.normalize("NFKD", split_unit(column)[0]).encode("ascii", "ignore").decode()
    name = re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")
    return name if name[:1].isalpha() else f"x{name}"


@dataclass(frozen=True, eq=False)
class Trace:
    """A signal's finite samples in the first log. `rate` is in Hz, if the log says."""

    column: str
    unit: str
    values: Array
    rate: float | None

    @cached_property
    def name(self) -> str:
        return identifier(self.column)

    @cached_property
    def is_ramp(self) -> bool:
        """Whether it rises as a clock or a counter does, up to rounding and jitter."""
        steps = np.diff(self.values)
        if len(steps) < 3 or steps.min() < 0 or not steps.any():
            return False
        line = np.linspace(self.values[0], self.values[-1], len(self.values))
        return bool(time_unit(self.unit) or np.abs(self.values - line).max() < 0.6 * steps.mean())

    @cached_property
    def is_counter(self) -> bool:
        return self.is_ramp and not time_unit(self.unit) and bool((np.diff(self.values) == 1).all())

    @cached_property
    def steps(self) -> bool:
        """Whether it is held and then jumps, as no state can."""
        jumps = np.abs(np.diff(self.values))
        held = 0 < np.count_nonzero(jumps) <= len(jumps) / 2
        return bool(held and np.median(jumps[jumps > 0]) > 0.15 * np.ptp(self.values))

    @cached_property
    def roughness(self) -> float:
        """1.4 for white noise, and near 0 for what moves little between samples."""
        spread = self.values.std() if len(self.values) > 2 else 0
        return float(np.diff(self.values).std() / spread) if spread else 0.0

    @property
    def is_angle(self) -> bool:
        named = _ANGLE.search(self.name) and not _SPEED.search(self.name) and not self.unit
        return bool(named or _ANGLE_UNIT.match(self.unit))

    @property
    def is_position(self) -> bool:
        named = _POSITION.search(self.name) and not _SPEED.search(self.name)
        return self.is_angle or bool(named and not _SENSED_UNIT.match(self.unit))

    @property
    def is_sensed(self) -> bool:
        named = any(words.search(self.name) for words in (_ANGLE, _SPEED, _SENSED))
        measured = _SENSED_UNIT.match(self.unit) or _LENGTH_UNIT.match(self.unit)
        return bool(named or measured or (self.is_position and not self.acts))

    @property
    def acts(self) -> bool:
        return self.steps or bool(_ACTUATOR_UNIT.match(self.unit))


@dataclass
class Roles:
    """`rates` pairs a state with its logged rate. `hidden_rates` are the states whose rate is not logged.

    `reasons` says why a signal is left out. `doubtful` means that nothing looked like an input.
    """

    states: list[Trace] = field(default_factory=list)
    inputs: list[Trace] = field(default_factory=list)
    rates: dict[Trace, Trace] = field(default_factory=dict)
    hidden_rates: list[Trace] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)
    doubtful: bool = False


@np.errstate(all="ignore")
def guess_roles(traces: list[Trace]) -> Roles:
    """There is a state and an input, given two traces."""
    roles = Roles()
    by_name = {_ORIGINAL.sub("", trace.name).lstrip("_"): trace for trace in traces}
    for trace in traces:
        if reason := _reason_to_leave_out(trace, by_name):
            roles.reasons[trace.column] = reason
    kept = [trace for trace in traces if trace.column not in roles.reasons]
    kept = kept if len(kept) > 1 else [*kept, *(trace for trace in traces if trace not in kept)][:2]
    while len(kept) > 2 and (pair := _set_point(kept)):
        kept.remove(pair[0])
        roles.reasons[pair[0].column] = f"it seems to be the set point of {pair[1].column}"
    inputs = sorted(filter(_input_evidence, kept), key=lambda trace: -_input_evidence(trace))
    states = sorted((trace for trace in kept if trace not in inputs), key=_rank_as_state)
    if not inputs:
        references = [trace for trace in traces if roles.reasons.get(trace.column) == "a reference"]
        unknown = [trace for trace in states if not trace.is_sensed]
        # A set point stands in for the input only where no other signal can be that.
        others = [trace for trace in unknown if trace not in references] if len(states) > 1 else []
        last_resort = references if not others or set(references) & set(states) else []
        inputs = last_resort or [max(reversed(others or states[-1:]), key=lambda trace: trace.roughness)]
        states, roles.doubtful = [trace for trace in states if trace not in inputs], True
    if not states:
        states, roles.doubtful = [inputs.pop(int(np.argmin([trace.roughness for trace in inputs])))], True
    roles.inputs = [trace for trace in traces if trace in inputs[:MOST_INPUTS]]
    for state, entry in product(states[: 3 * MOST_SIGNALS], roles.inputs):
        is_comparable = len(state.values) == len(entry.values) > 50 and state in states and len(states) > 1
        if is_comparable and abs(np.corrcoef(state.values, entry.values)[0, 1]) > 0.9999:
            states.remove(state)
            roles.reasons[state.column] = f"{entry.column} at another scale"
    states = _without_repeats(states[: 3 * MOST_SIGNALS], roles.reasons)[: MOST_SIGNALS - len(roles.inputs)]
    roles.states = [trace for trace in traces if trace in states]
    roles.rates = _rates(roles.states)
    paired = {*roles.rates, *roles.rates.values()}
    # A logged speed that found no position may be the rate of any of them.
    if not any(_SPEED.search(trace.name) for trace in roles.states if trace not in paired):
        alone = [trace for trace in roles.states if trace not in paired]
        roles.hidden_rates = [trace for trace in alone if _lacks_a_rate(trace, roles)]
    return roles


def top_speed(trace: Trace) -> float | None:
    """The steepest slope over a few samples, per second."""
    stride = min(max(len(trace.values) // 200, 1), 10)
    change = np.abs(trace.values[stride:] - trace.values[:-stride]).max(initial=0)
    return float(change * trace.rate / stride) if trace.rate and change else None


def _reason_to_leave_out(trace: Trace, by_name: Mapping[str, Trace]) -> str:
    original = by_name.get(_COPY.sub("", trace.name).lstrip("_"), trace)
    words = identifier(
        re.sub(r"^.*\.|(?<=[a-z])(?=[A-Z])", "_", split_unit(trace.column)[0])
    )  # of ATT.DesRoll
    if _REFERENCE.search(trace.name) or _REFERENCE.search(words) or _SET.search(words):
        return "a reference"
    if trace.is_counter or (trace.is_ramp and time_unit(trace.unit)):
        return "a clock or a counter"
    # The command of a position is an input beside that position; that of a torque repeats the torque.
    if (
        _COPY.search(trace.name)
        and original is not trace
        and _input_evidence(trace) < 3 + bool(_input_evidence(original))
    ):
        return f"another version of {original.column}"
    return "by its name, no part of the plant" if _BY_PRODUCT.search(f"{trace.name}_{words}") else ""


def _set_point(traces: list[Trace]) -> tuple[Trace, Trace] | None:
    """A set point, and the signal that follows it. An input, too, may step and be followed with a gain of 1.

    So there must be a third signal that is named as an input, or that jumps at once, as a controller does.
    """
    few = [trace for trace in traces[: 3 * MOST_SIGNALS] if len(trace.values) == len(traces[0].values) > 50]
    for goal in (trace for trace in few if _input_evidence(trace) < 2):
        has_letter = goal.name == "r"
        steps = np.flatnonzero(np.diff(goal.values))
        for state in (trace for trace in few if trace is not goal and not trace.steps):
            is_followed = np.median(np.abs(goal.values - state.values)) < 0.3 * goal.values.std()
            if sum((is_followed, goal.steps, has_letter)) >= 2 and any(
                _input_evidence(other) > 1 or (goal.steps and _jumps_at(other, steps))
                for other in few
                if other not in (goal, state)
            ):
                return goal, state
    return None


def _jumps_at(trace: Trace, rows: Values) -> bool:
    """Whether it jumps at these rows, or one row later. A state only changes its slope, which lasts."""
    changes = np.pad(np.abs(np.diff(trace.values)), (0, 2))
    jump = np.median(np.maximum(changes[rows], changes[rows + 1]))
    return bool(jump > max(5 * changes.mean(), 3 * np.median(changes[rows + 2])))


def _input_evidence(trace: Trace) -> int:
    if _COMMAND.search(trace.name):
        return 3
    if trace.is_sensed:
        return 0
    return 2 if _ACTUATOR.search(trace.name) else int(trace.acts)


def _rank_as_state(trace: Trace) -> int:
    """In a vehicle's log of hundreds of signals, motion matters more than temperatures."""
    return 0 if trace.is_position or _SPEED.search(trace.name) else 2 - trace.is_sensed


def _without_repeats(states: list[Trace], reasons: dict[str, str]) -> list[Trace]:
    """Of two that are nearly equal, the one that leads is the other's reference."""
    kept = list(states)
    for first, second in ((a, b) for a in states for b in states if len(a.values) == len(b.values) > 50):
        gap, twins = (
            first.values - second.values,
            re.sub(r"\d", "", first.name) == re.sub(r"\d", "", second.name),
        )
        close = not twins and np.sqrt(np.mean(gap**2)) < 0.02 * second.values.std()
        if close and first in kept and second in kept and gap @ np.gradient(second.values) >= 0:
            kept.remove(first)
            reasons[first.column] = f"nearly the same as {second.column}"
    return kept


def _rates(states: list[Trace]) -> dict[Trace, Trace]:
    """Pairs by name, such as pos1 and vel1 or x and x_dot, and then by how they move."""
    rates: dict[Trace, Trace] = {}
    for is_rate in (_is_named_as_rate, _moves_as_rate):
        for state, rate in ((a, b) for a in states for b in states if a is not b):
            if {state, rate}.isdisjoint([*rates, *rates.values()]) and is_rate(state, rate):
                rates[state] = rate
    return rates


def _is_named_as_rate(state: Trace, rate: Trace) -> bool:
    guesses = [re.sub(rf"(^|_){a}(?=\d*$|_)", rf"\g<1>{b}", state.name) for a, b in _RATES]
    guesses += [state.name + ending for ending in ("_dot", "dot", "_rate", "_velocity")]
    return rate.name != state.name and rate.name in guesses


def _moves_as_rate(state: Trace, rate: Trace) -> bool:
    if len(state.values) != len(rate.values) or len(state.values) < 50:
        return False
    # Medians, so that a wrapped angle or the start of another run does not count.
    for stride in _strides(state):
        change = state.values[stride:] - state.values[:-stride]
        mean = _window_means((rate.values[1:] + rate.values[:-1]) / 2, stride)
        moving = np.abs(mean) > np.abs(mean).max() / 10
        if not moving.any():
            continue
        ratios = change[moving] / mean[moving] / stride
        seconds = 1 / state.rate if state.rate else np.median(ratios)
        if seconds > 0 and np.median(np.abs(ratios / seconds - 1)) < 0.03:
            return True
    return False


def _lacks_a_rate(trace: Trace, roles: Roles) -> bool:
    """A position does. So does a smooth signal whose slope the logged signals do not explain."""
    if trace.is_position:
        return True
    length = bool(_LENGTH_UNIT.match(trace.unit))
    others = [other.values for other in (*roles.states, *roles.inputs)]
    if (trace.is_sensed and not length) or trace.roughness > 0.5 or len(trace.values) < 50:
        return False
    if any(len(values) != len(trace.values) for values in others):
        return length
    for stride in _strides(trace):
        change = trace.values[stride:] - trace.values[:-stride]
        known = np.column_stack([np.ones(len(change)), *(_window_means(v[:-1], stride) for v in others)])
        missed = change - known @ np.linalg.lstsq(known, change, rcond=None)[0]
        if missed @ missed <= 0.3 * change @ change:
            return False
    return True


def _strides(trace: Trace) -> list[int]:
    """Longer ones see through noise."""
    return [stride for stride in (1, 4, 16, 64) if 20 * stride < len(trace.values)]


def _window_means(values: Array, width: int) -> Array:
    sums = np.r_[0, np.cumsum(values)]
    return np.asarray((sums[width:] - sums[:-width]) / width)
