"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

_MISSING = re.compile(
    r"|-+|[–—?]|[+-]?(nan(\(\w*\))?|inf(inity)?|∞|1[.,]#(inf|ind|qnan)0*)|ovf|na|n/a|<na>|nat|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|num!|ref!)",
    re.IGNORECASE,
)
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)(?:[{decimal}]\d+|\.(?!\d))?|[{decimal}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_DATE = re.compile(
    r"(?:(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}|\d+ days?)[ T_]*)?"
    r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)? ?(?:[AP]M)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?|\d{4}-\d\d-\d\d"
)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return bool(_decimals_that_fit(cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date-time, as opposed to a name or a remark."""
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def decimal_sign(cells: Iterable[str]) -> str | None:
    """The decimal sign that the cells prove: '0,5' proves the comma, '1,500' proves nothing."""
    proved = {signs[0] for cell in cells if len(signs := _decimals_that_fit(cell)) == 1}
    return proved.pop() if len(proved) == 1 else None


def to_number(cell: str, decimal: str | None) -> float:
    """NaN for a missing value. The ValueError of a bad cell completes the sentence "'cell' ..."."""
    signs = _decimals_that_fit(cell)
    if not signs:
        if is_missing(cell):
            return math.nan
        if cell.lower() in _TRUTH:
            return _TRUTH[cell.lower()]
        raise ValueError("is not a number")
    if decimal is not None and decimal not in signs:
        raise ValueError(f"does not have the decimal sign {decimal!r} of the rest")
    readings = {_read(cell, sign) for sign in (decimal or signs)}
    if len(readings) > 1:
        raise ValueError('may have a decimal sign or a thousands separator; set data.decimal to "." or ","')
    return readings.pop()


def _decimals_that_fit(cell: str) -> str:
    cell = cell if cell.isascii() else cell.translate(_PLAIN)
    return "".join(sign for sign, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def _read(cell: str, decimal: str) -> float:
    digits = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", cell.translate(_PLAIN))
    return float(digits.replace(",", ".").lower().replace("d", "e"))
