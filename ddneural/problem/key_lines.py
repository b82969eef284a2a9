"""On which line of a TOML text each table, key and entry of a list starts."""

import re
import tomllib
from collections.abc import Iterator

from ddneural.problem.validation import Place

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*"'
    r"|'[^'\n]*'"
    r"|#[^\n]*|[\n=,{}\[\]]|[^\s=,{}\[\]#\"']+",
    re.DOTALL,
)


def line_of(place: Place, text: str) -> int | None:
    """The line that sets what is at `place`, or else the nearest table around it. `text` is valid TOML."""
    best, depth = None, 0
    for path, line in _places(text):
        shared = min(len(path), len(place))
        if path[:shared] == place[:shared] and shared > depth:
            best, depth = line, shared
    return best


def _places(text: str) -> Iterator[tuple[Place, int]]:
    table: Place = ()
    # For each open bracket, the place of its next entry; for each open brace, the place of its table.
    opened: list[tuple[str, Place]] = []
    value: Place | None = None  # the place whose value comes next; None while a key is being read
    key, line = "", 1
    for token in _TOKEN.findall(text):
        if token.startswith("#"):
            continue
        if token == "\n":
            value = value if opened else None
        elif opened and token in ("]", "}"):
            value = opened.pop()[1]
        elif token == ",":
            bracket, place = opened[-1]
            value = (*place[:-1], int(place[-1]) + 1) if bracket == "[" else None
            opened[-1] = bracket, value or place
        elif value is not None:
            yield value, line
            if token in ("[", "{"):
                opened.append((token, (*value, 0) if token == "[" else value))
                value = opened[-1][1] if token == "[" else None
        elif token == "=":
            value, key = (*(opened[-1][1] if opened else table), *_parts(key)), ""
        elif token == "]" and key:
            table, key = _parts(key), ""
            yield table, line
        elif token not in ("[", "]"):
            key += token
        line += token.count("\n")


def _parts(dotted_key: str) -> Place:
    parts, nested = [], tomllib.loads(f"{dotted_key} = {{}}")
    while nested:
        ((part, nested),) = nested.items()
        parts.append(part)
    return tuple(parts)
