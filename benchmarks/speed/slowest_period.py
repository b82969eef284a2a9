"""The slowest period that is proved with exact timing, beside the one up to which V falls in simulation.

Run with: python benchmarks/speed/slowest_period.py DIR [DIR ...], on nominal results.
"""

import argparse
import time
from dataclasses import replace

import numpy as np

import ddneural
from ddneural.budget import Budget
from ddneural.problem import Deployment
from ddneural.proof.region import Region
from ddneural.sims.integrate import advance, within
from ddneural.synthesis.level_search.certify import certify, local_decay_rate
from ddneural.synthesis.slowest_rate import slowest_period
from ddneural.system.design import Design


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+")
    print(
        "| Result | Proved, ms | Its set, of the nominal | Simulated, ms | Ratio | CPU s |\n"
        + "|---" * 6
        + "|"
    )
    for folder in parser.parse_args().folders:
        result, started = ddneural.load(folder), time.process_time()
        design, decay = result.design, local_decay_rate(result.design)
        period = slowest_period(held(design, 1e-4 / decay), Budget())
        seconds = time.process_time() - started
        proof = certify(held(design, period), Budget(), None, 1e-3 * decay, most_stages=1)
        longest = longest_by_simulation(design, proof.inner_level, proof.level, period)
        print(
            f"| {folder} | {1e3 * period:.3g} | {proof.volume / result.certificate.volume:.0%} | "
            f"{1e3 * longest:.3g} | {period / longest:.0%} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
