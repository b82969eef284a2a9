"""The time of receipt that a serial monitor writes before each line, as in '14:03:10.010 -> 1004,127'."""

import re
from collections.abc import Callable
from dataclasses import replace

from ddneural.adapters.formats.text.layout import Layout, Row
from ddneural.adapters.formats.text.long_rows import LongRows
from ddneural.adapters.log import Request
from ddneural.adapters.names import is_clock_name

_TIME = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
# A stamp with only a space behind it is a table's first column, unless a list or a label follows.
_SPACE = r"(?<!,\d{3})[ \t](?:[|-] |\[\w+\] )?(?=[^\s,;]+(?:[,;] ?[^\s,;]*)+$|[^\W\d][\w ]*[:=])"
_STAMP = re.compile(rf"\"?(?:\[ *({_TIME}|\d+\.\d+)\]|({_TIME})(?: *-?>|:(?= )|({_SPACE})))[ \t]*")
_HAS_NUMBER = re.compile(
    r'(?:^|[,;|\t]) *"?[-+]?[\d.]+(?:[eE][-+]?\d+)?"? *(?:[,;|\t]|$)|^[-+\d.][-+\d.eE ]*$'
)


def has_stamps(lines: list[str]) -> bool:
    last = [line for line in lines[-40:] if line.strip()]
    stamps = [found for line in last if (found := _STAMP.match(line))]
    # Below a header that has no stamp, a stamp with no mark is a column like any other.
    is_table = bool(stamps and stamps[0][3]) and not re.match(_TIME, lines[0])
    return 2 * len(stamps) > len(last) and not is_table


def split_stamp(line: str) -> tuple[str, str]:
    """The stamp, which may be empty, and the line as the device sent it."""
    if not (found := _STAMP.match(line)):
        return "", line
    quote = '"' * line.startswith('"')  # a spreadsheet takes the stamp for a part of the first cell
    stamp = (found[1] or found[2]).replace(",", ".").replace(" ", "T")
    return ".".join(stamp.rsplit(":", 1)) if stamp.count(":") == 3 else stamp, quote + line[found.end() :]


def as_row(line: str, delimiter: str, rewrite: Callable[[str], str]) -> str:
    """The stamp as a first cell. A line of text loses it, and so stays a remark or a header."""
    stamp, sent = split_stamp(line)
    row = rewrite(sent)
    return f"{stamp or 'n/a'}{delimiter}{row}" if _HAS_NUMBER.search(row) else row


def with_stamps(
    layout: Layout, form: LongRows | None, lines: list[str], request: Request
) -> tuple[Layout, LongRows | None]:
    """From the table of the lines without their stamps. A clock that the device sends is the better one."""
    name = "received" if any(map(is_clock_name, layout.names)) else "time"
    if name == "time" and request.data.period is None and request.data.time in (None, name):
        layout.notes.append(
            "the time is that at which each line was received, which jitters; "
            "if the device has a clock or a fixed rate, name it with data.time or give data.period"
        )
    sample = [Row(row.line, [split_stamp(lines[row.line - 1])[0], *row.cells]) for row in layout.sample]
    names, units = [name, *layout.names], ["", *layout.units]
    if form:
        clock = 0 if form.clock is None else form.clock + 1
        form = LongRows([i + 1 for i in form.keys], [i + 1 for i in form.values], clock)
    return replace(layout, names=names, units=units, least=layout.least + 1, sample=sample), form
