"""The progress line on standard error."""

import shutil
import threading
import time
from typing import Self, TextIO

_TICK = 0.1
_SHORTEST_GAP = 1.0
_LONGEST_GAP = 3.0


class ProgressLine:
    """Shows the latest activity from a thread of its own, so that a long step is never silent.

    A terminal gets one line, rewritten in place. A file or a pipe gets a line when the activity
    changes, at most one a second, and the same line again when nothing has changed for a while.
    """

    def __init__(self, stream: TextIO, activity: str) -> None:
        self._stream = stream
        self._terminal = stream.isatty()
        self._activity = activity
        self._start = time.monotonic()
        self._width = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __call__(self, activity: str) -> None:
        self._activity = activity

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()
        if self._width:
            self._write(f"\r{' ' * self._width}\r")

    def _run(self) -> None:
        shown, shown_at = None, 0.0
        while not self._done.wait(_TICK):
            activity, elapsed = self._activity, time.monotonic() - self._start
            gap = _LONGEST_GAP if activity == shown else _SHORTEST_GAP
            if self._terminal or elapsed - shown_at >= gap:
                self._show(f"[{elapsed:5.1f} s] {activity}")
                shown, shown_at = activity, elapsed

    def _show(self, line: str) -> None:
        line = "".join(letter if letter.isprintable() else " " for letter in line)
        if self._terminal:
            line = line[: shutil.get_terminal_size().columns - 1].ljust(self._width)
            self._width = len(line)
        self._write(f"\r{line}" if self._terminal else f"{line}\n")

    def _write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            self._done.set()  # Nobody is listening any more; the job goes on.
