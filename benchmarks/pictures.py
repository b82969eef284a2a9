"""Draw the manual's pictures again, from the problems that its pages show.

Run with: python benchmarks/pictures.py
"""

import shlex
import subprocess
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
from subjects import DOCS, blocks, folder_of, tutorial_problem

import ddneural
from ddneural.report import style


def tutorial_rig() -> dict:
    """The variables of the tutorial's scripts, once its rig has run under the exported C."""
    rig: dict = {}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        ddneural.synthesize(tutorial_problem(Path(scratch), set_points=True), out="servo")
        Path("tick.c").write_text(blocks("tutorial.md", "c")[0], encoding="utf-8")
        (compiler,) = (block for block in blocks("tutorial.md", "sh") if block.startswith("cc "))
        subprocess.run(shlex.split(compiler), check=True)
        for script in blocks("tutorial.md", "python"):
            exec(script, rig)
    return rig


def draw_set_points(rig: dict) -> None:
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


def main() -> None:
    draw_set_points(tutorial_rig())
    with folder_of("demo") as folder:
        ddneural.plots(folder)["region"].savefig(DOCS / "region.png", dpi=100)
    swing_up = ddneural.synthesize(tomllib.loads(blocks("manoeuvre.md", "toml")[0]))
    ddneural.plots(swing_up)["manoeuvre"].savefig(DOCS / "swing-up.png", dpi=90)


if __name__ == "__main__":
    main()
