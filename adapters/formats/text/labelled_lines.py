"""Lines in which each number follows its name, such as 'x:0.12,u:0.50', 'x=1 u=2' or JSON objects."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddneural.adapters.formats.text.layout import Layout, Row, cut_first_line
from ddneural.adapters.log import MAX_MATRIX_COLUMNS, MISSING, Log, Request, Values, count
from ddneural.adapters.names import is_clock_name, is_unit, nearest
from ddneural.errors import InputError

DELIMITER = "\t"

_NUMBER = {
    sign: re.compile(
        r'(?<![\w.])(?!(?<=[a-z][ (\[])\d+[\])]?"? ?[:=])'  # the 1 in 'x[1]:' belongs to the name
        r"((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d[\d.:+Z-]*|0x\w+"
        rf"|[-+−]?(?:(?:\d+(?:[{sign}]\d+|\.)?|[{sign}]\d+)(?:e[-+]?\d+)?|(?:nan|inf|ovf|null|true|false)\b))",
        re.IGNORECASE,
    )
    for sign in ".,"
}
_LABEL = re.compile(r'((?:[^\s,;|{}>:="]+ )*[^\s,;|{}>:="]+)"? *[:=][\s\[("]*$')
_TEXT_VALUE = re.compile(r"[:=] *\w+(?= )")


class Field(NamedTuple):
    """`group` is the text before the label, as in 'gyro: x=1 y=2'. `position` is '[k]' within a list."""

    group: str
    label: str
    position: str
    unit: str


@lru_cache(maxsize=1024)
def _fields(texts: tuple[str, ...]) -> list[Field]:
    """What each number of a line is, from the texts around them. Those before any label have none."""
    group, label, unit, found = "", "", "", []
    for before, after in pairwise(texts):
        before = _TEXT_VALUE.sub(r"\g<0>,", before[-200:].lstrip().removeprefix(unit))
        if (named := _LABEL.search(before)) and re.search(r"[^\W\d]", named[1]):
            last = named[1].split()[-1]
            label = last if last == "t" else named[1]
            group = " ".join(re.findall(r"[^\W\d]\w*", before[: named.end(1) - len(last)])) or group
        word = re.match(r" ?([^\s,;|:=]++)(?! *[:=])", after)
        unit = word[1] if word and is_unit(word[1]) else ""
        found.append((group, label, unit))
    keys = [entry[:2] for entry in found]
    return [
        Field(group, label, f"[{keys[:i].count((group, label))}]" * (keys.count((group, label)) > 1), unit)
        if label
        else Field("", "", f"column{i + 1}", unit)
        for i, (group, label, unit) in enumerate(found)
    ]


def has_labels(lines: list[str]) -> bool:
    """Whether labels name the numbers, as opposed to standing in a table's column of remarks."""
    last = [_NUMBER["."].split(line[:2000]) for line in lines[-40:] if not line.startswith(("#", "%", "//"))]
    rows = [row for parts in last if (row := _fields(tuple(parts[::2])))]
    named = [row for row in rows if 2 * sum(bool(field.label) for field in row) >= len(row)]
    width = len(re.findall(r"[,;\t]", lines[-1]))
    is_header = (
        width == len(re.findall(r"[,;\t]", line)) and not _NUMBER["."].search(line) for line in lines[:20]
    )
    is_table = width and any(not f.label or f.position for row in named for f in row) and any(is_header)
    return 2 * len(named) > len(rows) and not is_table


class LabelledLines:
    """Turns each line into a row of a table, whose columns are the names in the first `lines`."""

    def __init__(self, lines: list[str], request: Request) -> None:
        self.number = _NUMBER[request.data.decimal or "."]
        split = {n: self.number.split(line) for n, line in enumerate(lines, start=1) if line[:1] not in "#%/"}
        rows = {n: _fields(tuple(parts[::2])) for n, parts in split.items()}
        rows = {n: row for n, row in rows.items() if any(field.label for field in row)}
        groups = defaultdict(list)
        for field in (field for row in rows.values() for field in row):
            groups[field.label].append(field.group)
        # A label that comes under two groups by turns names two signals.
        self.shared = {
            label
            for label, seen in groups.items()
            if sum(a != b for a, b in pairwise(seen)) > max(2, len(seen) / 10) and not is_clock_name(label)
        }
        forms = Counter(tuple(map(self._name, row)) for row in rows.values())
        is_cut = (
            len(rows) > 2 and forms[tuple(map(self._name, rows.get(1, [])))] < 2 and len(split.get(1, "")) > 1
        )
        rows.pop(1 if is_cut else 0, None)
        units = {self._name(field): field.unit for row in rows.values() for field in row}
        if len(units) > MAX_MATRIX_COLUMNS:
            raise InputError(f"its lines have more than the limit of {MAX_MATRIX_COLUMNS:,} different names")
        self.names, self.left_out = list(units), Counter[str]()
        self.places: dict[tuple[str, ...], list[int]] = {}
        usual = [form for form, times in forms.items() if times > max(forms.values()) / 4]
        self.is_sparse = len(usual) > 1
        clocks = nearest(request.data.time, self.names) if request.data.time else []
        self.leader = [*clocks, *filter(is_clock_name, self.names), usual[0][0]][0]
        sample = list(rows)[:: len(rows) // 50 | 1]
        if request.data.decimal is None:
            _check_commas(split[sample[-1]], rows[sample[-1]], sample[-1])
        self.layout = Layout(
            self.names,
            list(units.values()),
            [],
            min(rows),
            len(units),
            [Row(n, self.as_row(lines[n - 1]).split(DELIMITER)) for n in sample],
            [cut_first_line(1)] * is_cut,
        )

    def _name(self, field: Field) -> str:
        is_shared = field.label in self.shared and field.group
        return (f"{field.group}/{field.label.split()[-1]}" if is_shared else field.label) + field.position

    def as_row(self, line: str) -> str:
        parts = self.number.split(line)
        if (places := self.places.get(texts := tuple(parts[::2]))) is None:
            fields = [] if line[:1] in "#%/" else _fields(texts)
            names = [self._name(field) for field in fields] * any(field.label for field in fields)
            self.left_out.update(name for name in names if name not in self.names)
            places = [names.index(name) * 2 + 1 if name in names else -1 for name in self.names]
            self.places = {texts: places} if len(self.places) > 1000 else self.places | {texts: places}
        if max(places) < 0:
            return line if not line.strip() or line[0] in "#%/" else "text"
        parts.append("")
        return DELIMITER.join([parts[place] for place in places])

    def finish(self, log: Log, is_stamped: bool) -> None:
        """Without a clock in every line, the lines from one `leader` to the next make a row."""
        if self.left_out:
            log.notes.append(
                f"left out {', '.join(map(repr, list(self.left_out)[:5]))}, which the first lines lack"
            )
        leads = _present(log.channels[self.leader].values)
        if leads.all() or (is_stamped and not is_clock_name(self.leader)):
            return
        if self.is_sparse:
            log.notes.append(f"each {self.leader!r} and the lines up to the next one are taken as one sample")
        row = np.cumsum(leads) - 1
        for name, channel in log.channels.items():
            lines = np.flatnonzero(_present(channel.values) & (row >= 0))
            firsts = lines[np.diff(row[lines], prepend=-1) > 0]
            values = np.full(leads.sum(), _ABSENT[channel.values.dtype.kind], channel.values.dtype)
            values[row[firsts]] = channel.values[firsts]
            log.channels[name] = replace(channel, values=values)
            if (lost := _present(channel.values).sum() - len(firsts)) and name != "received":
                log.notes.append(
                    f"dropped {count(lost, 'value')} of {name!r} with no {self.leader!r} of their own"
                )


_ABSENT = {"f": np.nan, "i": MISSING, "O": ""}


def _present(values: Values) -> Values:
    return np.asarray((values == values) & (values != _ABSENT[values.dtype.kind]))


def _check_commas(parts: list[str], row: list[Field], line: int) -> None:
    for i, field in enumerate(row):
        is_pair = field.position == "[1]" and not any(other.position == "[2]" for other in row[i + 1 : i + 2])
        if is_pair and parts[2 * i] == "," and "." not in parts[2 * i - 1]:
            raise InputError(
                f"line {line}: {''.join(parts[2 * i - 1 : 2 * i + 2])!r} may be one number or two; "
                'set data.decimal to "," for one, or to "." for two'
            )
