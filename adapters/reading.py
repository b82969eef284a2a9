"""From a problem's logs to runs: the one path that every format takes."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ddneural.adapters.fingerprint import fingerprint
from ddneural.adapters.formats.detection import read_log
from ddneural.adapters.log import Log, Request
from ddneural.adapters.names import backslash_remedy, encodable
from ddneural.adapters.run_sources import read_together, runs_in_array
from ddneural.adapters.timeseries.alignment import align
from ddneural.adapters.timeseries.angles import looks_wrapped, unwrapped
from ddneural.adapters.timeseries.cleaning import Tally, recordings, tracks
from ddneural.adapters.timeseries.selection import Group, Selection, Source, select, sources
from ddneural.algebra import Array
from ddneural.errors import InputError, suggest
from ddneural.problem import Problem, State
from ddneural.runs import LogFile, Recording, Run, Track

_NO_BREAKS = np.empty(0, dtype=np.intp)
_BAG_FILE = re.compile(r"\.(db3|mcap)(\.zstd|-wal|-shm)?$")


@dataclass(frozen=True)
class Logs:
    """`runs` are aligned for the fit; `recordings` hold the same samples as they were logged."""

    runs: tuple[Run, ...]
    recordings: tuple[Recording, ...]
    files: tuple[LogFile, ...]
    warnings: tuple[str, ...]


def read_runs(problem: Problem, logs: object = None) -> tuple[tuple[Run, ...], tuple[str, ...]]:
    """The unbroken runs in the logs, and warnings that count whatever was dropped or assumed.

    Args:
        problem: Names the signals, and says how they are read.
        logs: One or several of: a path or glob, relative to the working directory; a DataFrame; a
            dictionary from names to arrays of shape (samples,), in the log's units; a python-control
            TimeResponseData; a Run. A list of paths within the list is one run. None means the problem's own.
    """
    found = read_logs(problem, logs, fingerprints=False)
    return found.runs, found.warnings


def read_logs(problem: Problem, logs: object = None, fingerprints: bool = True) -> Logs:
    """`read_runs`, with what it takes to check a model against the logs and to know them again."""
    request = Request(tuple(source.column for source in sources(problem)), problem.data)
    runs: list[Run] = []
    raw: list[Recording] = []
    files: list[LogFile] = []
    warnings: list[str] = []
    for name, entry, paths in _entries(problem, logs, warnings):
        own: list[Recording] = []
        try:
            if isinstance(entry, Run):
                _require_no_lag(problem, "a log, and a Run is taken as it is; pass a dictionary of arrays")
                runs.append(_checked(entry, problem))
                name, own = entry.name, [_as_recorded(runs[-1])]
            else:
                for trace, log in _traces(entry, paths, request).items():
                    runs += _runs(log, problem, name, trace, own, is_typed=not paths)
                    warnings += [f"{name}{trace}: {note}" for note in log.notes]
        except InputError as error:
            raise InputError(f"{' + '.join(map(str, paths)) or name}: {error}") from error.__cause__
        raw += own
        if fingerprints:
            files.append(fingerprint(name, paths, own))
    if not runs:
        outside = f"no sample lies in data.window {np.array(problem.data.window or ()).tolist()}"
        raise InputError("; ".join([outside, *warnings[:3]]))
    return Logs(tuple(runs), tuple(raw), tuple(files), tuple(dict.fromkeys(map(encodable, warnings))))


def expand(pattern: str | os.PathLike[str], folder: Path) -> list[Path]:
    """The file of that very name, or else those that match it as a glob."""
    text = os.path.expanduser(pattern)
    # A problem file may come from Windows.
    for spelling in (os.fspath(pattern), text, text.replace("\\", "/")):
        if os.path.exists(folder / spelling):
            return [folder / spelling]
        root, parts = folder, list(Path(spelling).parts)
        while len(parts) > 1 and os.path.isdir(root / parts[0]):  # a folder such as 'run [2]' is no pattern
            root /= parts.pop(0)
        if matches := sorted(glob.glob(str(Path(*parts)), root_dir=root, recursive=True)):
            return [root / match for match in matches]
    path = folder / text
    if remedy := backslash_remedy(text):
        raise InputError(f"{text!r}: no such file; {remedy}, or use / in place of \\")
    try:
        hint = suggest(path.name, siblings) if (siblings := sorted(os.listdir(path.parent))) else "none there"
    except (OSError, ValueError):
        hint = f"there is no folder {str(path.parent)!r}"
    raise InputError(f"{path}: no such file; {hint}")


def _entries(problem: Problem, logs: object, warnings: list[str]) -> Iterator[tuple[str, object, list[Path]]]:
    """Each log, with a name for its runs and its files, if it has any."""
    folder = Path()
    if logs is None:
        logs, folder = problem.data.logs, problem.source.parent if problem.source else folder
    is_one = isinstance(logs, str | Mapping | np.ndarray) or any(
        hasattr(logs, a) for a in ("columns", "ntraces")
    )
    given = list(logs) if isinstance(logs, Iterable) and not is_one else [logs]
    if not given:
        raise InputError(
            f"{problem.source or 'the problem'}: no logs; list them under [data] as logs = [...]"
        )
    entries: list[tuple[object, list[Path]]] = []
    for entry in given:
        if isinstance(entry, str | os.PathLike):
            entries += [(path, [path]) for path in expand(entry, folder)]
        elif isinstance(entry, list | tuple) and all(isinstance(e, str | os.PathLike) for e in entry):
            entries.append((entry, list(dict.fromkeys(path for e in entry for path in expand(e, folder)))))
        else:
            entries.append((entry, []))
    files = {path for _, paths in entries for path in paths}
    names, listed, seen = Counter(path.name for path in files), set(map(_whole, files)), set()
    for number, (entry, paths) in enumerate(entries, start=1):
        name = " + ".join(p.name if names[p.name] == 1 else f"{p.parent.name}/{p.name}" for p in paths)
        key = frozenset(map(_whole, paths))
        if not paths:
            yield f"log {number}", entry, paths
        elif key in seen or all(_BAG_FILE.search(p.name) and p.parent.resolve() in listed for p in paths):
            warnings.append(f"{name}: listed more than once, read once")
        else:
            seen.add(key)
            yield encodable(name), paths[0], paths


def _traces(entry: object, paths: list[Path], request: Request) -> dict[str, Log]:
    """The logs in an entry, each under what follows the entry's name in the names of its runs."""
    logs = [read_together(paths, request)] if len(paths) > 1 else read_log(entry, request)
    if len(logs) > 1:
        return {f", trace {number}": log for number, log in enumerate(logs, start=1)}
    elements = runs_in_array(logs[0], request.signals or ())
    return {f", element {number}": log for number, log in elements.items()} or {"": logs[0]}


def _whole(path: Path) -> Path:
    """A bag's metadata.yaml stands for its folder."""
    return (path.parent if path.name == "metadata.yaml" else path).resolve()


def _runs(
    log: Log, problem: Problem, file: str, trace: str, raw: list[Recording], is_typed: bool
) -> list[Run]:
    """The log's runs. Its samples as they were logged are added to `raw`."""
    selection, tally, name = select(log, problem, is_typed), Tally(), file + trace
    log.channels.clear()
    stretches: dict[str, list[Group]] = {}
    errors: dict[Source, float] = {}
    for label, groups in recordings(selection, problem.data, tally):
        if groups[0].time is None:
            _require_no_lag(problem, "logs with a clock; set data.time or data.period")
            found = _complete_rows(groups[0], tally)
            rows = np.arange(1.0, sum(map(len, found)) + 1)
            signals = {s: Track(rows, v, _NO_BREAKS) for group in found for s, v in group.values.items()}
            found = [_with_angles_unwrapped(group) for group in found]
        else:
            signals = {s: t for group in groups for s, t in tracks(group, problem.data, tally).items()}
            signals = {source: _as_it_happened(source, track) for source, track in signals.items()}
            aligned = align(signals, problem.data, problem.rows_stand_alone, tally)
            found = aligned.stretches
            errors |= {source: max(e, errors.get(source, 0.0)) for source, e in aligned.errors.items()}
        stretches.setdefault(label, []).extend(found)
        if found:
            states, inputs, derivatives = (
                {source.index: track for source, track in signals.items() if source.role == role}
                for role in ("state", "input", "derivative")
            )
            title = trace + (f", run {label}" if label else "")
            raw.append(Recording(file, title, states, inputs, derivatives, groups[0].time is not None))
    assumed = [*selection.assumptions, *(_interpolation(source, error) for source, error in errors.items())]
    log.notes += tally.remarks() + assumed
    assumptions = tuple(f"In {name}, {text}." for text in assumed)
    runs = []
    for label, groups in stretches.items():
        for number, group in enumerate(groups, start=1):
            title = (
                name + (f", run {label}" if label else "") + (f", part {number}" if len(groups) > 1 else "")
            )
            runs.append(_run(group, problem, title, assumptions, may_view=not is_typed))
    if not runs:
        cause = f"too few rows to use: {'; '.join([_extent(selection), *tally.remarks()])}"
        if problem.data.window is None:
            raise InputError(cause)
        log.notes.append(cause)
    log.notes += _wrap_remarks(runs, problem)
    return runs


def _as_it_happened(source: Source, track: Track) -> Track:
    """A late sensor's samples, at the times that they tell of."""
    lag = source.settings.lag if isinstance(source.settings, State) else None
    return replace(track, time=track.time - lag) if lag and lag != "fit" else track


def _require_no_lag(problem: Problem, needed: str) -> None:
    for name in (name for name, state in problem.states.items() if state.lag):
        raise InputError(f"states.{name}.lag needs {needed}")


def _complete_rows(group: Group, tally: Tally) -> list[Group]:
    complete = np.all([np.isfinite(values) for values in group.values.values()], axis=0)
    tally["incomplete"] += int(np.count_nonzero(~complete))
    return [group.take(complete)] if complete.any() else []


def _with_angles_unwrapped(group: Group) -> Group:
    values = dict(group.values)
    for source, logged in group.values.items():
        if source.role == "state" and isinstance(source.settings, State) and source.settings.angle:
            values[source] = unwrapped(source.name, logged, source.settings, stand_alone=True)
    return Group(None, values)


def _as_recorded(run: Run) -> Recording:
    time = np.arange(1.0, len(run.states) + 1) if run.time is None else run.time

    def columns(table: Array | None) -> dict[int, Track]:
        found = {}
        for i, values in enumerate(() if table is None else table.T):
            if (present := np.isfinite(values)).any():
                rows = slice(None) if present.all() else present
                found[i] = Track(time if present.all() else time[rows], values[rows], _NO_BREAKS)
        return found

    own = run.states if run.interpolated is None else np.where(run.interpolated, np.nan, run.states)
    return Recording(
        run.name, "", columns(own), columns(run.inputs), columns(run.derivatives), run.time is not None
    )


def _interpolation(source: Source, error: float) -> str:
    return (
        f"{source.name!r} is interpolated linearly between its samples, with an error of "
        f"about {error:.2g} at most, judged from the samples"
    )


def _extent(selection: Selection) -> str:
    spans = []
    for group in selection.groups:
        time = np.empty(0) if group.time is None else group.time[np.isfinite(group.time)]
        span = f" from {time.min():.12g} to {time.max():.12g} s" if len(time) else ""
        spans.append(f"{next(iter(group.values)).column!r} has {len(group):,}{span}")
    return ", ".join(spans)


def _run(group: Group, problem: Problem, name: str, assumptions: tuple[str, ...], may_view: bool) -> Run:
    def matrix(role: str, width: int) -> Array:
        columns = {source.index: values for source, values in group.values.items() if source.role == role}
        if (
            may_view
            and len(columns) == width
            and (view := _as_view([columns[i] for i in range(width)])) is not None
        ):
            return view
        result = np.empty((len(group), width), order="F")
        for index in range(width):
            result[:, index] = columns.get(index, np.nan)
        return result

    has_derivatives = any(source.role == "derivative" for source in group.values)
    between = {s.index: rows for s, rows in group.interpolated.items() if s.role == "state"}
    own = np.zeros(len(group), bool)
    return Run(
        states=matrix("state", len(problem.states)),
        inputs=matrix("input", len(problem.inputs)),
        time=group.time,
        derivatives=matrix("derivative", len(problem.states)) if has_derivatives else None,
        name=name,
        assumptions=assumptions,
        interpolated=np.column_stack([between.get(i, own) for i in range(len(problem.states))])
        if between
        else None,
    )


def _as_view(columns: list[Array]) -> Array | None:
    """The columns as a matrix with no copy, if they are the same part of adjacent rows of one array."""
    base = columns[0].base
    if not (isinstance(base, np.ndarray) and base.ndim == 2 and base.flags.c_contiguous):
        return None
    row, start = divmod((columns[0].ctypes.data - base.ctypes.data) // base.itemsize, base.shape[1])
    view = base[row : row + len(columns), start : start + len(columns[0])]
    return (
        view.T if [c.__array_interface__ for c in columns] == [r.__array_interface__ for r in view] else None
    )


def _wrap_remarks(runs: list[Run], problem: Problem) -> list[str]:
    return [
        f"{name!r} jumps by a whole turn; if it is an angle that wraps, set angle = true"
        for index, (name, state) in enumerate(problem.states.items())
        if state.measured and not state.angle
        if any(run.time is not None and looks_wrapped(run.states[:, index]) for run in runs)
    ]


def _checked(run: Run, problem: Problem) -> Run:
    """A Run is taken as it is, in the problem's units, so only its form is checked."""
    rows, states = len(run.states), len(problem.states)
    shapes = {"states": (rows, states), "inputs": (rows, len(problem.inputs)), "derivatives": (rows, states)}
    arrays = {}
    for key, shape in {**shapes, "time": (rows,)}.items():
        if getattr(run, key) is not None:
            arrays[key] = np.asarray(getattr(run, key), dtype=np.float64)
            if arrays[key].shape != shape:
                raise InputError(f"the run's {key} must have the shape {shape}, not {arrays[key].shape}")
    if run.interpolated is not None and np.shape(run.interpolated) != shapes["states"]:
        raise InputError(f"the run's interpolated must have the shape {shapes['states']}")
    measured = [state.measured for state in problem.states.values()]
    if not (np.isfinite(arrays["states"][:, measured]).all() and np.isfinite(arrays["inputs"]).all()):
        raise InputError("a Run must be finite; pass a dictionary of arrays to have it cleaned")
    if "time" in arrays and not (np.isfinite(arrays["time"]).all() and (np.diff(arrays["time"]) > 0).all()):
        raise InputError("a Run's time must increase; pass a dictionary of arrays to have it cleaned")
    return replace(run, **arrays)  # type: ignore[arg-type]
