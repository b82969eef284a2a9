"""What each special case of the training recipe gains: the same runs with one of its fields switched off.

Run with: python benchmarks/ablations.py CASE ... [--without FIELD ...] [--seeds 0 1 2] [--logs DIR]
The cases are those of loops.py and the plants of regions.py; "regions:cart-pole" tells the two cart-poles
apart. By default, each field that is on for a case is switched off in turn. Each run has its own process.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from loops import CASES

import ddneural
from ddneural.sims.plants.builtin import PLANTS
from ddneural.synthesis import synthesize
from ddneural.synthesis.training import schedule
from ddneural.synthesis.training.recipe import Recipe

OFF = {field.name: field.default for field in fields(Recipe) if field.name not in ("states", "plan")}


class Run(NamedTuple):
    volume: float
    inner_volume: float
    seconds: float
    switched_on: list[str]


def measure(case: str, seed: int, without: str | None, logs: Path) -> Run:
    choose, chosen = Recipe.of, []

    def ablated(design):
        chosen.append(recipe := choose(design))
        return replace(recipe, **{without: OFF[without]}) if without else recipe

    # The baseline, the slowest period and the rounds for the cost come after the region, and only take time.
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.object(Recipe, "of", ablated),
        mock.patch.object(schedule, "cheaper", lambda trainer, proved, *_: proved),
        mock.patch.object(schedule, "train_baseline", lambda regulator, proved, *_: proved),
        mock.patch.object(synthesize, "slowest_period", lambda *_: None),
    ):
        if case in CASES:
            problem, runs, _ = CASES[case](logs)
        else:
            problem, runs = PLANTS[case.removeprefix("regions:")].write(scratch, seed), None
        started = time.process_time()
        certificate = ddneural.synthesize(problem, runs, seed=seed).certificate
        seconds = time.process_time() - started
    switched_on = [name for name, off in OFF.items() if chosen and getattr(chosen[0], name) != off]
    return Run(certificate.volume, certificate.inner_volume, seconds, switched_on)


def over_seeds(case: str, without: str | None, options: argparse.Namespace) -> list[Run]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(measure, (case, seed, without, options.logs)) for seed in options.seeds]


def row(case: str, label: str, runs: list[Run], default: list[Run]) -> str:
    cells = [case, label]
    for key in ("volume", "inner_volume", "seconds"):
        own, usual = ([getattr(run, key) for run in group] for group in (runs, default))
        ratio = f"{statistics.median(own) / base:.2f}" if (base := statistics.median(usual)) else ""
        cells += [", ".join(f"{value:.4g}" for value in own), ratio]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, *(f"regions:{name}" if name in CASES else name for name in PLANTS)]
    parser.add_argument("cases", nargs="+", choices=names, metavar="CASE", help=", ".join(names))
    parser.add_argument("--without", nargs="+", choices=OFF, metavar="FIELD", help=", ".join(OFF))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--logs", type=Path, default=Path("../shared"), help="where the rigs' logs are")
    options = parser.parse_args()
    titles = [f"{title} | Median / default's" for title in ("Volumes", "Inner volumes", "CPU s")]
    print("| Case | Without | " + " | ".join(titles) + " |\n" + "|---" * 8 + "|", flush=True)
    for case in options.cases:
        default = over_seeds(case, None, options)
        print(row(case, "(default)", default, default), flush=True)
        switched_on = dict.fromkeys(name for run in default for name in run.switched_on)
        for name in options.without or switched_on:
            if name in switched_on:
                print(row(case, name, over_seeds(case, name, options), default), flush=True)
            else:
                print(f"| {case} | {name} | off already |" + " |" * 5, flush=True)


if __name__ == "__main__":
    main()
