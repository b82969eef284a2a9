"""XML with line numbers, from a local file, with no entities and no external definitions."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError

MAX_BYTES = 10_000_000
MAX_ELEMENTS = 100_000

# A scheme of one letter is a Windows drive. Two leading slashes name a network share there.
_REMOTE = re.compile(r"\s*([A-Za-z][\w+.-]+:|[/\\]{2})")
_HUGE = 1e30
_LAX = re.compile(rb"<!\[CDATA\[.*?(?:\]\]>|\Z)|<!--(?P<comment>.*?)(?:-->|\Z)|&(?!#?\w+;)", re.DOTALL)


@dataclass(eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    place: str
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def one(self, tag: str) -> "Element | None":
        found = self.all(tag)
        if len(found) > 1:
            raise found[1].error(f"<{self.tag}> has a second <{tag}>")
        return found[0] if found else None

    def required(self, tag: str) -> "Element":
        if (child := self.one(tag)) is None:
            raise self.error(f"<{self.tag}> has no <{tag}>")
        return child

    def word(self, attribute: str) -> str:
        if not self.attributes.get(attribute):
            raise self.error(f"<{self.tag}> has no {attribute!r}")
        return self.attributes[attribute]

    def numbers(self, attribute: str, count: int, default: str | None = None) -> Array:
        text = self.word(attribute) if default is None else self.attributes.get(attribute, default)
        try:
            values = np.array([float(word) for word in text.split()])
        except ValueError:
            values = np.array([])
        if len(values) != count or not (np.abs(values) < _HUGE).all():
            wanted = "a finite number" if count == 1 else f"{count} finite numbers with spaces between them"
            remedy = "; run xacro on the file first" if "$" in text else ""
            raise self.error(f"{attribute!r} of <{self.tag}> must be {wanted}, not {text[:80]!r}{remedy}")
        return values

    def bound(self, attribute: str, default: float) -> float:
        """A limit. Files say that there is none with inf, or with the largest number that they can hold."""
        with contextlib.suppress(ValueError):
            if abs(value := float(self.attributes.get(attribute, default))) >= _HUGE:
                return math.copysign(math.inf, value)
        return float(self.numbers(attribute, 1, repr(default))[0])

    def amount(self, attribute: str, default: str | None = None) -> float:
        """A number that cannot be negative."""
        if (value := float(self.numbers(attribute, 1, default)[0])) < 0:
            raise self.error(f"{attribute!r} of <{self.tag}> must not be negative, as {value:g} is")
        return value

    def stray_text(self) -> list[str]:
        """A note on text that holds a number, in an element that takes none."""
        note = f"{self.place}: the equations leave out the text {self.text!r} in <{self.tag}>"
        return [note] if re.search(r"\d", self.text) else []

    def walk(self) -> Iterator["Element"]:
        waiting = [self]
        while waiting:
            yield (element := waiting.pop())
            waiting += reversed(element.children)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def is_remote(path: str) -> bool:
    return bool(_REMOTE.match(path))


def read_xml(path: Path) -> Element:
    parser = expat.ParserCreate()
    parser.buffer_text = True
    open_elements = [Element("", {}, str(path))]
    count = itertools.count(1)

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, f"{path.name}, line {parser.CurrentLineNumber}")
        if next(count) > MAX_ELEMENTS:
            raise element.error(f"too large: a robot file has at most {MAX_ELEMENTS:,} elements")
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def text(content: str) -> None:
        open_elements[-1].text = (open_elements[-1].text + content).strip()[:100]

    def doctype(name: str, system: str | None, public: str | None, internal: bool) -> None:
        if system or public or internal:
            cause = "a DOCTYPE with definitions is not read, since entities can fetch or expand without limit"
            raise InputError(f"{path}, line {parser.CurrentLineNumber}: {cause}; write their values in place")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: open_elements.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, doctype
    try:
        parser.Parse(_well_formed(_content(path)), True)
    except expat.ExpatError as error:
        cause = f"not well-formed XML: {expat.ErrorString(error.code)}"
        raise InputError(f"{path}, line {error.lineno}: {cause}") from None
    except InputError:
        raise
    except (LookupError, ValueError) as error:
        raise InputError(f"{path}, line 1: {error}; save the file as UTF-8") from None
    return open_elements[0].children[0]


def _well_formed(content: bytes) -> bytes:
    """Mend what XML forbids and robot tools allow, and keep each element on its line.

    That is any text in a comment, a bare &, and comments or blank lines before the declaration.
    """

    def mended(match: re.Match[bytes]) -> bytes:
        if match["comment"] is not None:
            return re.sub(rb"[^\r\n]+", b"", match["comment"])
        return b"&amp;" if match[0] == b"&" else match[0]

    if b"\0" in content:  # The patterns are for one byte a letter, and this is UTF-16.
        return content
    return re.sub(rb"\A(\xef\xbb\xbf)?(\s+)(<\?xml[^>]*>)", rb"\1\3\2", _LAX.sub(mended, content))


def _content(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a regular file")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the robot file: {cause}") from None
    if not content.strip():
        raise InputError(f"{path}: the robot file is empty")
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: a robot file has at most {MAX_BYTES:,} bytes")
    return content
