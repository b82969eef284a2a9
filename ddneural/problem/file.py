"""Read a problem file, however it was saved, and point at the line of a mistake."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ddneural.errors import InputError
from ddneural.problem.encoding import LEGACY_ENCODING, detect_encoding
from ddneural.problem.key_lines import line_of
from ddneural.problem.schema import Problem, parse_problem
from ddneural.problem.validation import SettingError

MAX_BYTES = 1_000_000

_HINTS = (
    (r"^(```|~~~)", "remove this line, which only marks a block of code in Markdown"),
    (r"[“”„‘’]", "use plain quotes, not typographic ones"),
    (r"[−–]", "use a plain minus sign"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[+-]?\d+,\d", "write numbers with a decimal point"),
    (r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", "write a digit on each side of the decimal point"),
    (r"[=\[,][^\"']*\bpi\b", "write numbers in full: pi is 3.141592653589793"),
    (r"^\s*\[[^\"'\]]*[^\x00-\x7f]", 'put a name with other letters than A to Z in quotes: [states."θ"]'),
    (r"=\s*\[?\s*[^\W\d]", "put text in quotes"),
)


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and check a problem file. Its logs are relative to the file."""
    path = Path(path)
    text = _read_text(path)
    try:
        return parse_problem(_parse_toml(text, path), source=path.absolute())
    except SettingError as error:
        raise _in_file(error, path, text) from None


@contextlib.contextmanager
def naming_lines(problem: Problem) -> Iterator[None]:
    """Give the file and the line to any `SettingError` that a later step raises about `problem`."""
    try:
        yield
    except SettingError as error:
        if problem.source is None:
            raise
        try:
            text = _read_text(problem.source) if problem.source.is_file() else ""
            _parse_toml(text, problem.source)
        except InputError:  # The file was changed after it was read.
            text = ""
        raise _in_file(error, problem.source, text) from None


def _in_file(error: SettingError, path: Path, text: str) -> InputError:
    line = line_of(error.place, text)
    return InputError(f"{path}{f', line {line}' if line else ''}: {error}")


def guessed_lines(problem: Problem) -> Iterator[str]:
    """A warning for the first line of the problem's file whose meaning rests on a guessed code page."""
    if problem.source is None or not problem.source.is_file():
        return
    content = _read_bytes(problem.source)
    if _encoding(content) != LEGACY_ENCODING:
        return
    for number, line in enumerate(_without_comments(content).splitlines(), start=1):
        if not (text := line.decode(LEGACY_ENCODING, errors="replace").strip()).replace("\xa0", "").isascii():
            yield (
                f"{problem.source.name}, line {number}: this is not UTF-8, and was read as Windows-1252: "
                f"{text[:200]}. If that is not what you wrote, save the file as UTF-8."
            )
            return


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the problem file: {cause}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: a problem file has at most {MAX_BYTES:,} bytes; is this a log?")
    return content


def _without_comments(content: bytes) -> bytes:
    return re.sub(rb"""("[^"\n]*"|'[^'\n]*')|#[^\0\r\n]+""", rb"\1", content)


def _encoding(content: bytes) -> str:
    """A stray byte in a comment must not garble the names."""
    return detect_encoding(_without_comments(content))


def _read_text(path: Path) -> str:
    content = _read_bytes(path)
    text = content.decode(_encoding(content), errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}: this is a binary file, not a problem file in TOML")
    if not text.strip():
        raise InputError(f"{path}: the problem file is empty; 'ddneural init LOG' prints one to start from")
    return _with_plain_spaces(text)


def _with_plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break and zero-width spaces, which TOML takes only in quotes."""
    plain = {"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u200b": "", "\ufeff": ""}
    quoted_or_space = rf""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[{"".join(plain)}]"""
    return re.sub(quoted_or_space, lambda match: plain.get(match[0], match[0]), text)


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deep") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()[:200]
        cause = re.sub(r" \(at line .*\)", "", str(error))
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line.split("#")[0])), "")
        if (quoted := re.search(r'"[^"]*\\[^"]*"', line)) and re.search(r"\\|hex|Unicode", cause):
            meant = re.sub(r"\\+", "/", quoted[0])
            hint = f"; write paths between single quotes, or with /, as in {meant}"
        raise InputError(f"{path}, line {number}: not valid TOML: {cause} in {line!r}{hint}") from None
