"""Draw docs/set-points.png: the tutorial's log, and its rig under the exported C.

Run with: python benchmarks/readme_picture.py
Start it in the folder in which you have followed docs/tutorial.md.
"""

import re
from pathlib import Path

import numpy as np

from ddneural.report import style

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    rig: dict = {}
    for script in re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL):
        exec(script, rig)
    time, position, _ = np.transpose(rig["rows"])
    with style.house_style():
        figure, (log, loop) = style.panels(2, 2.6)
        log.plot(time, position, color=style.LOGS)
        log.set(title="In: 20 s of an encoder's log", xlabel="time (s)", ylabel="angle (rad)")
        time = rig["PERIOD"] * np.arange(len(rig["asked"]))
        loop.plot(time, rig["asked"], "--", color=style.INK, label="set point")
        loop.plot(time, rig["angles"], color=style.NEURAL, label="the rig")
        loop.set(title="Out: a certified controller in C, about upright", xlabel="time (s)")
        loop.legend(loc="lower left")
        figure.savefig(DOCS / "set-points.png", dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main()
