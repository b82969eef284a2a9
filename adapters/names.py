"""Find a signal by name, forgiving letter case, spacing and a unit, but never choosing between two."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from ddneural.errors import InputError, suggest

TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600, "d": 1 / 86400}
ELEMENT = re.compile(r"\(\d+\)(?=\.)|\{\d+\}")  # of a MATLAB struct array or cell array

_TIME_UNITS = {
    "s": "s sec secs second seconds sek sekunden",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us μs usec μsec micros microsecond microseconds",
    "ns": "ns nsec nanos nanosec nanosecond nanoseconds",
    "min": "min mins minute minutes",
    "h": "h hr hour hours",
    "d": "day days",
}
_CLOCK_NAMES = "time timestamp stamp times tout datetime elapsed elapsedtime simtime zeit temps tiempo xaxis"
_UNIT_WORDS = (
    "rad radian radians deg degree degrees ° rpm rev m mm cm km μm um N kN Nm mNm V mV kV Volt Volts volt "
    "volts A mA Amp Ampere W kW Hz kHz K °C degC °F Pa kPa MPa bar psi kg g l L mol Ohm Ω % - counts ticks"
)
_ESCAPES = {
    "\t": (r"\t", "a tab"),
    "\n": (r"\n", "a line end"),
    "\r": (r"\r", "a line end"),
    "\b": (r"\b", "a backspace"),
    "\f": (r"\f", "a page break"),
}
_UNIT_IN_NAME = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|\s(?:/|in)\s+(\S+))$")


def time_unit(text: str) -> str | None:
    """The key of `data.time_unit` that a unit's spelling stands for."""
    word = unicodedata.normalize("NFKC", text).strip("[]() ").lower()
    return next((unit for unit, spellings in _TIME_UNITS.items() if word in spellings.split()), None)


def is_unit(text: str) -> bool:
    words = re.findall(r"[^\s\d*/·.^()\[\]]+", unicodedata.normalize("NFKC", text))
    return bool(words) and all(word in _UNIT_WORDS.split() or time_unit(word) for word in words)


def split_unit(name: str) -> tuple[str, str]:
    """('speed', 'm/s') from 'speed [m/s]'. An index such as [0] or (:,1) is part of the name."""
    if match := _UNIT_IN_NAME.match(name):
        unit = match[match.lastindex or 0].strip()
        if not re.fullmatch(r"[\d:, ]+", unit):
            return match[1], unit
    match = re.fullmatch(r"(.+?)[\s_/]+([^\s_/]+)", name)
    if match and time_unit(match[2]) and _key(match[1]) in ("t", *_CLOCK_NAMES.split()):
        return match[1], match[2]
    return name, ""


def is_clock_name(name: str) -> bool:
    stem, unit = split_unit(name)
    if stem == "T":  # as often a temperature or a torque
        return time_unit(unit) is not None
    return _key(stem) in ("t", *_CLOCK_NAMES.split())


def numbered(names: Sequence[str]) -> list[str]:
    """Tell signals of one name apart as 'name #1', 'name #2'."""
    totals, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} #{seen[name]}" if totals[name] > 1 else name)
    return distinct


def distance(wanted: str, name: str) -> int | None:
    """0 for the very name, more for each liberty taken, None for another signal."""
    if wanted == name:
        return 0
    key = _key(wanted)
    return next((rank for rank, keys in enumerate(_spellings(name), start=1) if key in keys), None)


def nearest(wanted: str, names: Sequence[str]) -> list[str]:
    ranked = [(rank, name) for name in names if (rank := distance(wanted, name)) is not None]
    best = min(ranked, default=(0, ""))[0]
    return [name for rank, name in ranked if rank == best]


def find(wanted: str, names: Sequence[str]) -> str:
    found = nearest(wanted, names)
    if len(found) > 1:
        raise InputError(f"{wanted!r} could be {' or '.join(map(repr, found[:6]))}; name one in full")
    if not found:
        known = suggest(wanted, names) if names else "the log holds no signals"
        raise InputError(f"no signal {wanted!r}; {backslash_remedy(wanted) or known}")
    return found[0]


def backslash_remedy(text: str) -> str:
    """What to write instead, if TOML has read a backslash and a letter as a control character."""
    escaped = next((character for character in text if character in _ESCAPES), None)
    if escaped is None:
        return ""
    meant = text.translate({ord(character): escape for character, (escape, _) in _ESCAPES.items()})
    escape, meaning = _ESCAPES[escaped]
    return f"between double quotes {escape} is {meaning}, so write '{meant}' in single quotes"


def encodable(text: str) -> str:
    """Python keeps the bytes of a file's name that are not UTF-8 as characters that no file can hold."""
    return text.encode(errors="replace").decode()


def starts_with(wanted: str, prefix: str) -> bool:
    return _key(wanted).startswith(_key(prefix))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=\d)[\s_./-]+(?=\d)", ":", folded).translate(
        dict.fromkeys(map(ord, " \t\n_./-%\u200b"))
    )


@lru_cache(maxsize=4096)
def _spellings(name: str) -> tuple[set[str], ...]:
    stem = split_unit(re.sub(r" #\d+$", "", name))[0]
    endings = {_key(stem[separator.end() :]) for separator in re.finditer(r"[./]", stem)}
    in_any_element = set().union(*_spellings(ELEMENT.sub("", name, 1))) if ELEMENT.search(name) else set()
    return {_key(name)}, {_key(stem)}, endings, in_any_element
