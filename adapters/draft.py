"""A problem file to start from, drafted from the logs."""

import json
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ddneural.adapters.log_summary import LogSummary, SignalSummary, inspect_log, printable
from ddneural.adapters.names import is_clock_name, nearest, split_unit
from ddneural.adapters.reading import expand
from ddneural.errors import InputError

_MOST_TABLES = 12
_MOST_LISTED = 60
_INPUT = re.compile(
    r"(^|_)(u|tau|torque|force|effort|volt(age)?|vir|pwm|duty|thrust|throttle|cmd|command|input|action|ctrl)(\d*$|_)"
)
_BOOKKEEPING = re.compile(r"^rosout_|timestamp|(^|_)(seq|stamp|index|run|trace|trial|episode|id)$")
_RATES = (
    ("position", "velocity"),
    ("pos", "vel"),
    ("theta", "omega"),
    ("angle", "rate"),
    ("q", "qd"),
    ("q", "dq"),
)


def draft_problem(paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> str:
    """The text of a commented problem file, to be saved in the working directory."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for path in given for file in expand(path, Path())]
    if not files:
        raise InputError("name at least one log")
    summaries = [inspect_log(file) for file in files]
    signals = _common_signals(summaries)
    varying = [column for column, signal in signals.items() if signal.min < signal.max]
    names = _names([c for c in varying if not is_clock_name(c) and not _BOOKKEEPING.search(_identifier(c))])
    inputs = [column for column, name in names.items() if _INPUT.search(name)][: _MOST_TABLES // 3]
    states = [column for column, name in names.items() if not _INPUT.search(name)][
        : _MOST_TABLES - len(inputs)
    ]
    if not inputs and len(states) > 1:
        inputs = [states.pop()]
    if not states and len(inputs) > 1:
        states = [inputs.pop(0)]
    if not states or not inputs:
        raise InputError(f"{files[0]}: the logs must share two varying signals, a state and an input")
    rates = _rates([names[column] for column in states])
    lines = [
        "# Which signals are states and which are inputs is a guess from their names: check it.",
        "# Then fill in the lines marked FILL IN, and run: ddneural identify THIS_FILE",
        "",
        *_data_table(files, summaries[0], signals),
    ]
    for column in states:
        lines += _state_table(names[column], column, signals[column], rates.get(names[column]))
    for column in inputs:
        lines += _input_table(names[column], column, signals[column])
    terms = ", ".join(_quoted(names[column]) for column in states + inputs)
    lines += [
        "[model]",
        f'library = [{terms}]  # FILL IN: the terms of the dynamics, such as "sin({names[states[0]]})"',
    ]
    if unused := [
        column for column in varying if column not in states + inputs and not is_clock_name(column)
    ]:
        lines += ["", "# Other signals (ddneural inspect lists all):"]
        lines += [f"#   {printable(column)}" for column in unused[:_MOST_LISTED]]
    return "\n".join(lines) + "\n"


def _common_signals(summaries: list[LogSummary]) -> dict[str, SignalSummary]:
    """The signals that every log has, with their range over all logs."""
    common = {}
    for column, first in summaries[0].signals.items():
        found = [[column] if column in s.signals else nearest(column, list(s.signals)) for s in summaries]
        if all(len(names) == 1 for names in found):
            same = [summary.signals[names[0]] for summary, names in zip(summaries, found, strict=True)]
            low, high = min(signal.min for signal in same), max(signal.max for signal in same)
            common[column] = SignalSummary(first.count, low, high, first.missing, first.unit, first.timing)
    return common


def _data_table(files: list[Path], summary: LogSummary, signals: dict[str, SignalSummary]) -> list[str]:
    logs = ", ".join(_quoted(file.as_posix()) for file in files)
    lines = ["[data]", f"logs = [{logs}]  # relative to this file"]
    if summary.time is not None:
        lines.append(f"time = {_quoted(summary.time)}")
    elif not summary.needs_time_unit and not any(signal.timing.rate for signal in signals.values()):
        lines.append(
            '# period = 0.01  # FILL IN: the seconds between rows, or name the clock with time = "..."'
        )
    if summary.needs_time_unit:
        lines.append('# time_unit = "ms"  # FILL IN: s, ms, us or ns; the log does not say')
    for column in (*signals, *summary.other):
        if _identifier(column) in ("run", "trace", "trial", "episode"):
            return [*lines, f"run = {_quoted(column)}", ""]
    return [*lines, ""]


def _state_table(name: str, column: str, signal: SignalSummary, rate: str | None) -> list[str]:
    # The range must hold the equilibrium strictly, and logs often end on it: leave a margin.
    margin = (signal.max - signal.min) / 4
    low, high = signal.min - margin, signal.max + margin
    digits = next(d for d in range(3, 18) if max(abs(low), abs(high)) * 10.0**-d < margin / 20 or d == 17)
    equilibrium = 0.0 if low < -margin / 10 and margin / 10 < high else (low + high) / 2
    return [
        f"[states.{name}]",
        *_source_lines(column, signal),
        f"equilibrium = {equilibrium:.{digits}g}  # FILL IN: where to hold this state",
        f"range = [{low:.{digits}g}, {high:.{digits}g}]  # the proof keeps it inside; {_extent(signal)}",
        *(
            [f"rate = {_quoted(rate)}  # {name}' = {rate}, so it is not fitted; remove this if not so"]
            if rate
            else []
        ),
        "",
    ]


def _input_table(name: str, column: str, signal: SignalSummary) -> list[str]:
    margin = (signal.max - signal.min) / 1000
    limits = (
        f"[{signal.min:.4g}, {signal.max:.4g}]"
        if margin > abs(signal.max) / 1e5
        else [signal.min, signal.max]
    )
    return [
        f"[inputs.{name}]",
        *_source_lines(column, signal),
        f"limits = {limits}  # FILL IN: what the actuator can do; these are the extremes in the logs",
        "",
    ]


def _source_lines(column: str, signal: SignalSummary) -> list[str]:
    lines = [f"column = {_quoted(column)}"]
    if re.match(r"deg(ree)?s?(/|$)|°(/|$)", signal.unit):
        lines.append(
            "# scale = 0.017453292519943295  # degrees to radians; the numbers below then are radians too"
        )
    return lines


def _extent(signal: SignalSummary) -> str:
    return printable(f"the logs span {signal.min:.4g} to {signal.max:.4g} {signal.unit}".rstrip())


def _rates(names: list[str]) -> dict[str, str]:
    """Pairs such as pos1 and vel1, or x and x_dot."""
    rates: dict[str, str] = {}
    for name in names:
        guesses = [re.sub(rf"(^|_){a}(?=\d*$|_)", rf"\g<1>{b}", name) for a, b in _RATES]
        for guess in (*guesses, f"{name}_dot", f"{name}dot"):
            if guess != name and guess in names and guess not in rates.values():
                rates.setdefault(name, guess)
    return rates


def _names(columns: list[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    taken = {"pi"}
    for column in columns:
        name = stem = _identifier(column)
        number = 1
        while name in taken:
            name = f"{stem}_{(number := number + 1)}"
        names[column] = name
        taken.add(name)
    return names


def _identifier(column: str) -> str:
    letters = unicodedata.normalize("NFKD", split_unit(column)[0]).encode("ascii", "ignore").decode()
    name = re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")
    return name if name[:1].isalpha() else f"x{name}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
