"""What the benchmarks share: Markdown tables on the standard output, and notes on the error stream."""

import multiprocessing
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

LOGS = Path(os.environ.get("RIG_LOGS", Path(__file__).resolve().parents[2] / "shared"))
"""The real rigs' public logs lie anywhere below this folder."""


def header(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def row(*cells: object) -> None:
    print("|" + "|".join(f" {cell} " if cell != "" else " " for cell in cells) + "|", flush=True)


def note(*words: object) -> None:
    print(*words, file=sys.stderr, flush=True)


def figure(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{rounded:,.0f}"
        if 10 ** (digits - 1) <= abs(rounded) < 1e9
        else f"{rounded:.{digits}g}".replace("e-0", "e-")
    )


def whole(value: float) -> str:
    return f"{value:,.0f}"


def spread(values: Iterable[float], show: Callable[[float], str] = figure) -> str:
    """The least and the greatest, or one figure if they read the same."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(show, (ordered[0], ordered[-1]))))


def no_proof(name: str, reason: object) -> str:
    note(f"{name}: {reason}")
    return "No proof"


def breaches(stressed: Any) -> str:
    return f"{len(stressed.breaches)} of {getattr(stressed, 'engaged', stressed.runs):,}"


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """In a new process, whose time and memory are then the function's own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def rig_log(name: str) -> Path:
    for path in sorted(LOGS.rglob(name)):
        return path
    raise FileNotFoundError(f"there is no {name} below {LOGS}; set RIG_LOGS to the folder that holds it")


def command(log: Path, *arguments: object) -> tuple[int, float, float]:
    """The exit status, the CPU seconds and the peak megabytes of one whole process."""
    with log.open("a") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", "ddneural", *map(str, arguments)], stdout=file, stderr=file
        )
        _, status, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
