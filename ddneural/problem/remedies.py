"""What was probably meant, for mistakes whose bare error would not show it."""

import math
from typing import Any

_CONTROL_ESCAPES = {"\a": "a", "\b": "b", "\t": "t", "\n": "n", "\v": "v", "\f": "f", "\r": "r"}
_RATE_KEYS = ("rate", "frequency", "sample_rate", "hz", "fs")


def remedy_for_key(table: str, key: str, value: Any) -> str | None:
    """`table` is the name of the class that refused `value` under `key`."""
    if key.lower() in _RATE_KEYS and isinstance(value, int | float) and not isinstance(value, bool):
        period = f"period = {1 / value:.10g}" if 0 < value < math.inf else "period, in seconds"
        if table == "Deployment":
            return f"give the loop's rate as the seconds between updates: {period}"
        sampling = f"remove it, since the log's clock gives the rate; for a log with no clock, write {period}"
        if table == "State" and key == "rate":
            return f"names the state that is this one's derivative, and is no frequency; {sampling} in [data]"
        return f"unknown key; {sampling} in [data]"
    if table == "Input" and key in ("noise", "disturbance"):
        return (
            "an input has no error bound of its own; bound what its error does instead: give each state "
            "that it drives a 'disturbance', the error times the input's coefficient in that equation"
        )
    if (table, key) == ("Input", "range"):
        return "unknown key; an input has 'limits' ('range' belongs in another table)"
    return None


def remedy_for_path(path: str) -> str | None:
    """In "logs\\test.csv", TOML and Python both read \\t as a tab."""
    if not any(letter in _CONTROL_ESCAPES for letter in path):
        return None
    meant = "".join(f"/{_CONTROL_ESCAPES[c]}" if c in _CONTROL_ESCAPES else c for c in path)
    return (
        f"between double quotes a backslash starts an escape, so {path!r} holds a control character; "
        f'write the path with /, as in "{meant.replace(chr(92), "/")}"'
    )
