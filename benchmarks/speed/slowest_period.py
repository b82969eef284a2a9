"""The slowest period that is proved with exact timing, beside the one up to which V falls in simulation.

Run with: python benchmarks/speed/slowest_period.py DIR-or-CASE ..., nominal or deployed.
A deployed one keeps its delay, under which V need not fall at each step: its runs must settle in the ranges.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import ddneural
from ddneural.budget import Budget
from ddneural.problem import Deployment
from ddneural.proof.region import Region
from ddneural.sims.integrate import advance, within
from ddneural.synthesis.level_search.certify import certify, local_decay_rate
from ddneural.synthesis.slowest_rate import slowest_period
from ddneural.system.design import Design

sys.path.append(str(Path(__file__).parents[1]))
from subjects import folder_of

_SETTLING = 15.0  # seconds


def held(design: Design, period: float) -> Design:
    deployment = Deployment(period=period, jitter=0.0)
    return replace(design, problem=design.problem.model_copy(update={"deployment": deployment}))


def longest_by_simulation(design: Design, floor: float, level: float, works: float) -> float:
    states = Region(design, level).sample(100_000, np.random.default_rng(0))
    states = states[design.lyapunov(states) >= floor]
    inputs, before = design.controller(states), design.lyapunov(states)

    def falls(period: float) -> bool:
        after = advance(design.model, states, inputs, period, 8)
        return bool(((design.lyapunov(after) < before) & within(design.problem.ranges, after)).all())

    while falls(1.03 * works):
        works *= 1.03
    return works


def longest_that_settles(design: Design, level: float, works: float) -> float:
    """The delay must be no longer than the period. Until the first update, the input is at a limit."""
    random, problem = np.random.default_rng(0), design.problem
    starts = Region(design, level).sample(2000, random)
    first = np.where(random.random((len(starts), len(problem.limits))) < 0.5, *problem.limits.T)

    def settles(period: float) -> bool:
        states, inputs = starts, first
        for _ in range(round(_SETTLING / period)):
            waited = advance(design.model, states, inputs, problem.delay, 2)
            inputs = design.controller(states)
            states = advance(design.model, waited, inputs, period - problem.delay, 2)
            if not within(problem.ranges, states).all():
                return False
        return bool((design.lyapunov(states) < level / 2).all())

    while settles(1.03 * works):
        works *= 1.03
    return works


def nominal_row(result: ddneural.Result) -> tuple[float, str, float]:
    design, decay = result.design, local_decay_rate(result.design)
    period = slowest_period(held(design, 1e-4 / decay), Budget())
    proof = certify(held(design, period), Budget(), None, 1e-3 * decay, most_stages=1)
    longest = longest_by_simulation(design, proof.inner_level, proof.level, period)
    return period, f"{proof.volume / result.certificate.volume:.0%}", longest


def deployed_row(result: ddneural.Result) -> tuple[float, str, float]:
    level = result.certificate.level
    period = slowest_period(result.design, Budget(), level=level)
    return period, "That of half its level", longest_that_settles(result.design, level / 2, period)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="+")
    print("| Result | Proved, ms | Its set | Simulated, ms | Ratio |\n" + "|---" * 5 + "|")
    for name in parser.parse_args().subjects:
        with folder_of(name) as folder:
            result = ddneural.load(folder)
        period, kept, longest = (deployed_row if result.problem.deployment else nominal_row)(result)
        cells = f"`{name}`", f"{1e3 * period:.3g}", kept, f"{1e3 * longest:.3g}", f"{period / longest:.0%}"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
