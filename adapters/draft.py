"""A problem file to start from, drafted from the logs."""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ddneural.adapters.formats.detection import read_log
from ddneural.adapters.log import Log, Request
from ddneural.adapters.log_summary import LogSummary, SignalSummary, printable, summarise
from ddneural.adapters.names import ELEMENT, encodable, is_clock_name, nearest, time_unit
from ddneural.adapters.reading import expand
from ddneural.adapters.run_sources import read_together, runs_in_array
from ddneural.adapters.signal_roles import Roles, Trace, guess_roles, identifier, top_speed
from ddneural.errors import InputError

_MOST_LISTED = 60
_MOST_SAMPLES = 200_000
_BOOKKEEPING = re.compile(r"^rosout_|timestamp|(^|_)(seq|stamp|index|run|trace|trial|episode|id)$")
_JOINT = '# joint = "NAME"  # with a robot file: the joint {}'


def draft_problem(paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> str:
    """The text of a commented problem file, to be saved in the working directory.

    Args:
        paths: The path of a log, or several.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for path in given for file in expand(path, Path())]
    if not files:
        raise InputError("name at least one log")
    entries = _entries(files)
    first = _logs(entries[0])
    logs = chain([first], map(_logs, entries[1:]))
    summaries = [
        summarise(log, str(entry[0])) for entry, own in zip(entries, logs, strict=True) for log in own
    ]
    signals = _common_signals(summaries)
    varying = [column for column, signal in signals.items() if signal.min < signal.max]
    columns = [
        c
        for c in varying
        if not is_clock_name(re.split("[./]", c)[-1]) and not _BOOKKEEPING.search(identifier(c))
    ]
    traces = _traces(first[0], [column for column in columns if column != summaries[0].time], signals)
    clock = _unnamed_clock(traces)
    traces = [trace for trace in traces if trace is not clock]
    if len(traces) < 2:
        raise InputError(f"{files[0]}: the logs must share two varying signals, a state and an input")
    roles = guess_roles(traces)
    names: dict[Trace, str] = {}
    for trace in (*roles.states, *roles.inputs):
        names[trace] = _unused(trace.name, names.values())
    rates = {state: names[rate] for state, rate in roles.rates.items()}
    for state in roles.hidden_rates:
        rates[state] = _unused(f"{names[state]}_dot", [*names.values(), *rates.values()])
    lines = [
        "# Which signals are states and which are inputs is a guess from names, units and motion: check it.",
        "# Then fill in the lines marked FILL IN, and run: ddneural identify THIS_FILE",
        "",
        *_data_table(entries, summaries[0], signals, clock),
    ]
    for state in roles.states:
        lines += _state_table(names[state], state.column, signals[state.column], rates.get(state))
    for state in roles.hidden_rates:
        lines += _hidden_rate_table(rates[state], names[state], state)
    lines += ["# FILL IN: no signal is clearly the input, so this is a weak guess."] * roles.doubtful
    for entry in roles.inputs:
        lines += _input_table(names[entry], entry.column, signals[entry.column])
    lines += _model_tables(roles, names, rates)
    used = {trace.column for trace in (*names, *filter(None, [clock]))}
    if unused := [column for column in varying if column not in used and not is_clock_name(column)]:
        lines += ["", "# Other signals (ddneural inspect lists all):"]
        lines += [
            printable(f"#   {column}" + (f": {roles.reasons[column]}" if column in roles.reasons else ""))
            for column in unused[:_MOST_LISTED]
        ]
    return "\n".join(lines) + "\n"


def _entries(files: list[Path]) -> list[list[Path]]:
    """A file with one signal is no run, so such files are joined by their names, less the last word."""
    if len(files) == 1 or sum(not is_clock_name(name) for name in _logs(files[:1])[0].names) > 1:
        return [[file] for file in files]
    runs = defaultdict(list)
    for file in files:
        runs[file.parent, re.sub(r"[^_ .-]*$", "", file.stem)].append(file)
    return list(runs.values())


def _logs(files: list[Path]) -> list[Log]:
    """The runs in these files, with the names that a problem gives their signals."""
    try:
        log = read_together(files, Request()) if len(files) > 1 else read_log(files[0], Request())[0]
    except InputError as error:
        raise InputError(f"{files[0]}: {error}") from error.__cause__
    listed = Counter(ELEMENT.sub("", name, 1) for name in log.names if ELEMENT.search(name))
    repeated = [name for name, times in listed.items() if times > 1]
    runs = (
        runs_in_array(log, repeated) if sum(not is_clock_name(n.split(".")[-1]) for n in repeated) > 1 else {}
    )
    for run in runs.values():
        run.channels = {ELEMENT.sub("", name, 1): channel for name, channel in run.channels.items()}
    return [run for run in runs.values() if set(repeated) <= set(run.channels)] or [log]


def _traces(log: Log, columns: list[str], signals: dict[str, SignalSummary]) -> list[Trace]:
    samples = {column: log.channels[column].numbers()[:_MOST_SAMPLES] for column in columns}
    return [
        Trace(column, signals[column].unit, values[np.isfinite(values)], signals[column].timing.rate)
        for column, values in samples.items()
    ]


def _unnamed_clock(traces: list[Trace]) -> Trace | None:
    """Oscilloscopes call theirs "X", "Source" or "Second"."""
    ramps = [trace for trace in traces if not trace.rate and trace.is_ramp and not trace.is_counter]
    clocks = [trace for trace in ramps if time_unit(trace.unit) or not trace.unit]
    return min(clocks, key=lambda trace: not trace.unit, default=None)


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


def _data_table(
    entries: list[list[Path]], summary: LogSummary, signals: dict[str, SignalSummary], clock: Trace | None
) -> list[str]:
    # TOML cannot hold a byte of a file's name that is not UTF-8, but a glob's ? matches it.
    quoted = [[_quoted(encodable(file.as_posix())) for file in files] for files in entries]
    logs = ", ".join(paths[0] if len(paths) == 1 else f"[{', '.join(paths)}]" for paths in quoted)
    lines = ["[data]", f"logs = [{logs}]  # relative to this file"]
    if summary.time is not None:
        lines.append(f"time = {_quoted(summary.time)}")
    elif clock is not None:
        lines.append(f"time = {_quoted(clock.column)}  # it rises like a clock; check that it is one")
        if unit := time_unit(clock.unit) or time_unit(clock.column):
            lines.append(f'time_unit = "{unit}"')
        else:
            lines.append('# time_unit = "s"  # FILL IN: s, ms, us or ns; the log does not say')
    elif not summary.needs_time_unit and not any(signal.timing.rate for signal in signals.values()):
        lines.append(
            '# period = 0.01  # FILL IN: the seconds between rows, or name the clock with time = "..."'
        )
    if summary.needs_time_unit:
        lines.append('# time_unit = "ms"  # FILL IN: s, ms, us or ns; the log does not say')
    for column in (*signals, *summary.other):
        if identifier(column) in ("run", "trace", "trial", "episode"):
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
            [
                f"rate = {_quoted(rate)}  # {name}' = {rate}, so it is not fitted; remove this if not so",
                _JOINT.format("whose position this is"),
            ]
            if rate
            else []
        ),
        "",
    ]


def _hidden_rate_table(name: str, position: str, trace: Trace) -> list[str]:
    reach = 1.5 * speed if (speed := top_speed(trace)) else 1.0
    source = f"the first log reaches about {speed:.3g}" if speed else "the logs do not say"
    return [
        f"[states.{name}]",
        f"measured = false  # the speed of {position}, which is not logged; remove it if there is none",
        f"range = [{-reach:.3g}, {reach:.3g}]  # FILL IN: {source}",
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
        _JOINT.format("that this drives"),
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


def _model_tables(roles: Roles, names: dict[Trace, str], rates: dict[Trace, str]) -> list[str]:
    """The library, and as comments the two forms that can stand in its place."""
    states = [*(names[state] for state in roles.states), *(rates[state] for state in roles.hidden_rates)]
    inputs = [names[entry] for entry in roles.inputs]
    positions = {rate: f"sin({names[s]})" if s.is_angle else names[s] for s, rate in rates.items()}
    fitted = [name for name in states if name not in {names[state] for state in rates}]
    equations: list[str] = []
    parameters: list[str] = []
    for k, name in enumerate(fitted):
        driving = [inputs[k]] if len(inputs) == len(fitted) else inputs
        factors = [f"*{term}" for term in (*filter(None, [positions.get(name)]), name, *driving)]
        products = []
        for letter, factor in zip("abcdefgh", factors + [""] * (name not in positions), strict=False):
            parameters.append(_unused(f"{letter}{k + 1}", [*states, *inputs, *parameters]))
            products.append(parameters[-1] + factor)
        equations.append(f'#   "der({name}) = {" + ".join(products)}",')
    terms = ", ".join(map(_quoted, states + inputs))
    return [
        "[model]",
        "# Keep one of three forms. 1: terms whose coefficients are all fitted.",
        f'library = "auto"  # found from the logs; or list them, as in [{terms}, "sin({states[0]})"]',
        "",
        "# 2: a URDF or MJCF file, with the 'joint' lines above. Each state is a joint's position or speed.",
        '# robot = "robot.urdf"',
        "",
        "# 3: your own equations, one for each state without a 'rate'; der() may stand in several terms.",
        '# A parameter is a number, [low, high], "fit" or { guess = NUMBER }.',
        "# equations = [",
        *equations,
        "# ]",
        "# [parameters]",
        *(f'# {parameter} = "fit"' for parameter in parameters),
    ]


def _unused(stem: str, taken: Collection[str]) -> str:
    name, number = stem, 1
    while name == "pi" or name in taken:
        name = f"{stem}_{(number := number + 1)}"
    return name


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
