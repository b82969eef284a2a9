"""Date-times and times of day, written as text, as whole nanoseconds."""

import numpy as np
import pandas as pd

from ddneural.adapters.formats.text.cells import is_missing
from ddneural.adapters.log import MISSING, Values
from ddneural.errors import InputError

_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)[ T_,]+"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})[ T_]+"
_ASK = 'set data.time_format, such as "%d/%m/%Y %H:%M:%S.%f"'


def to_nanoseconds(texts: Values, time_format: str | None) -> Values:
    cells = pd.Series(texts, dtype=object).astype(str).str.strip()
    present = ~cells.map(lambda cell: len(cell) < 10 and is_missing(cell)).to_numpy(bool)
    stamps = np.full(len(cells), MISSING)
    if present.any():
        stamps[present] = _convert(cells[present], time_format)
    return stamps


def _convert(cells: pd.Series, time_format: str | None) -> Values:
    if time_format is not None:
        readings = [_parse(cells, time_format)]
        if time_format.endswith(".%f"):  # writers leave out a fraction of zero
            readings = [np.maximum(readings[0], _parse(cells, time_format[:-3]))]
    else:
        readings = _readings(cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True))
    whole = [stamps for stamps in readings if (stamps != MISSING).all()]
    if not whole:
        bad = max(int(np.argmax(stamps == MISSING)) for stamps in readings)
        cause = f"does not fit data.time_format {time_format!r}" if time_format else f"is not a time; {_ASK}"
        raise InputError(f"{cells.iloc[bad][:40]!r}, in row {cells.index[bad] + 1} of the data, {cause}")
    if not np.array_equal(np.diff(whole[0]), np.diff(whole[-1])):
        raise InputError(f"{cells.iloc[-1]!r} may have the day or the month first; {_ASK}")
    return whole[0]


def _readings(cells: pd.Series) -> list[Values]:
    """Every way in which the cells can be meant."""
    first = cells.iloc[:1]
    if first.str.fullmatch(r"\d+:\d\d").all():
        raise InputError(f"{first.iloc[0]!r} may be hours or minutes; set data.time_format to %H:%M or %M:%S")
    if first.str.fullmatch(r"(\d+ days? )?\d+:\d\d(:\d\d)?(\.\d+)?").all():
        spans = pd.to_timedelta(
            cells.str.replace(r"^(\d+:\d\d(?:\.\d+)?)$", r"0:\1", regex=True), errors="coerce"
        )
        passes_midnight = spans.ffill().diff().between(pd.Timedelta(hours=-24), pd.Timedelta(hours=-23))
        spans += pd.to_timedelta(passes_midnight.cumsum(), unit="D")
        return [spans.to_numpy("timedelta64[ns]").view(np.int64)]
    if first.str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)? ?[AP]M").all():
        cells = "2000-01-01 " + cells
    if first.str.match(_YEAR_LAST).all():
        year = r"\3" if first.str.match(r"\d+\D\d+\D\d{4}").all() else r"20\3"
        spellings = [
            cells.str.replace(_YEAR_LAST, year + rest, regex=True) for rest in (r"-\2-\1 ", r"-\1-\2 ")
        ]
    elif first.str.contains(r"\d{4}[-/.]\d\d?[-/.]\d|[A-Za-z]{3}.*\d:\d\d|^\d{8}T\d{6}").all():
        spellings = [cells.str.replace(_YEAR_FIRST, r"\1-\2-\3 ", regex=True)]
    else:
        return [np.full(len(cells), MISSING)]
    in_words = first.str.contains(r"[AP]M|[A-Za-z]{3}").all()
    return [_parse(spelling, "mixed" if in_words else "ISO8601") for spelling in spellings]


def _parse(cells: pd.Series, time_format: str) -> Values:
    try:
        parsed = pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")
        return np.asarray(parsed.dt.tz_convert(None).dt.as_unit("ns").to_numpy().view(np.int64))
    except (ValueError, OverflowError) as error:
        raise InputError(f"cannot read {cells.iloc[0][:40]!r} as a time: {error}") from None
