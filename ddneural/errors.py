"""The package's errors."""

import difflib
from collections.abc import Iterable


class DdneuralError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(DdneuralError, ValueError):
    """A bad problem, log, folder or argument. The message names the place and the cause."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of an error message: the known names that are nearest to a misspelt one."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=3, cutoff=0.5)
    if nearest:
        return f"did you mean {' or '.join(map(repr, nearest))}?"
    return f"known: {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else ''}"
