"""What each special case of the training recipe gains: the same runs with one of its fields switched off.

Run with: python benchmarks/ablations.py [CASE ...] [--without FIELD ...] [--seeds 0 1 2]
The cases are those of loops.py and the plants of regions.py; "regions:cart-pole" tells the two cart-poles
apart. Each field that is on for a case is switched off in turn. With no case, the manual's table is made.
"""

import argparse
import statistics
import tempfile
import time
from dataclasses import fields, replace
from typing import NamedTuple
from unittest import mock

from loops import CASES
from reporting import apart, header, note, row

import ddneural
from ddneural.sims.plants.builtin import PLANTS
from ddneural.synthesis import synthesize
from ddneural.synthesis.training import schedule
from ddneural.synthesis.training.recipe import Recipe

OFF = {field.name: field.default for field in fields(Recipe) if field.name not in ("states", "plan")}
SHOWN = {
    "pendulum-weak": ["slow_first_round"],
    "regions:pendulum-weak": ["slow_ellipsoid"],
    "regions:cart-pole": ["long_first_round", "hot_rounds", "narrow_layers"],
    "dfki-20Hz": ["few_ridge_points"],
}


class Run(NamedTuple):
    volume: float
    seconds: float
    switched_on: list[str]


def measure(case: str, seed: int, without: str | None) -> Run:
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
            problem, runs, _ = CASES[case]()
        else:
            problem, runs = PLANTS[case.removeprefix("regions:")].write(scratch, seed), None
        started = time.process_time()
        certificate = ddneural.synthesize(problem, runs, seed=seed).certificate
        seconds = time.process_time() - started
    switched_on = [name for name, off in OFF.items() if chosen and getattr(chosen[0], name) != off]
    return Run(certificate.volume, seconds, switched_on)


def over_seeds(case: str, without: str | None, seeds: list[int]) -> list[Run]:
    runs = [apart(measure, case, seed, without) for seed in seeds]
    note(case, without, [run[:2] for run in runs])
    return runs


def ratio(key: str, runs: list[Run], default: list[Run]) -> str:
    own, usual = (statistics.median(getattr(run, key) for run in group) for group in (runs, default))
    return f"{own / usual:.2f}" if usual else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, *(f"regions:{name}" for name in PLANTS)]
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(names))
    parser.add_argument("--without", nargs="+", choices=OFF, metavar="FIELD", help=", ".join(OFF))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    header("Without", "Case", "Volume", "CPU time")
    for case, chosen in (dict.fromkeys(options.cases, options.without) or SHOWN).items():
        default = over_seeds(case, None, options.seeds)
        for name in chosen or dict.fromkeys(name for run in default for name in run.switched_on):
            runs = over_seeds(case, name, options.seeds)
            row(f"`{name}`", f"`{case}`", *(ratio(key, runs, default) for key in ("volume", "seconds")))


if __name__ == "__main__":
    main()
