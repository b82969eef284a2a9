"""The whole job with a manoeuvre: a plan, a region at its end, and the chain that joins the two."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.angle_windows import within_window
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.manoeuvre.following import first_seen
from ddneural.proof.manoeuvre.links import Links
from ddneural.proof.manoeuvre.motion import Broken
from ddneural.proof.methods.by_links import arrival_seconds, region_problem, slabs, uncovered
from ddneural.proof.recheck import recheck
from ddneural.result import Result
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant
from ddneural.synthesis.manoeuvre.search import Chain, Search
from ddneural.synthesis.manoeuvre.tracking import shortened
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre
from ddneural.system.networks import Controller

Regions = Callable[[Problem, Budget], Result]
"""Trains and proves a region for a problem that has no manoeuvre."""

_REGION_TIME = 0.6  # of what is left of a time limit; the rest is for proving the region again, and the chain
_REGION_REACH = 1 / 3  # of the way to the start; a wider region costs time, and has a larger final error
_SET_MARGIN = 0.15  # of a stored set's width, on each side; another machine may merge other generators


def with_manoeuvre(regulator: Design, regions: Regions, backend: Backend, budget: Budget) -> Result:
    """`regulator` is clipped LQR. The plan comes before the region, since it fails sooner."""
    problem, model = regulator.problem, regulator.model

    def failure(reason: str) -> Result:
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))

    if reason := uncovered(problem, model):
        return failure(reason)
    try:
        plant = PlannedPlant(problem, model, first_seen(regulator))
    except Broken as broken:
        return failure(
            f"before the first update takes effect, {broken}; shorten the delay, or move the start"
        )
    if _settles_unaided(regulator, plant) and (result := _without_plan(regulator, regions, backend, budget)):
        return result
    search = Search(regulator, plant, budget)
    chains = search.chains()
    if (first := next(chains, None)) is None:
        return failure(_why_no_chain(search))
    region = regions(region_problem(problem, _region_ranges(regulator)), budget.share(_REGION_TIME))
    if region.design is None or (witness := region.certificate.witness) is None:
        return failure(f"a plan was found, but no region for it to end in: {region.certificate.reason}")
    design = replace(region.design, problem=problem)
    witness = replace(witness, level=_level_within(design, region.problem.ranges, witness))
    for chain in itertools.chain([first], chains):
        search.tried[-1] = chain = chain.followed(design, budget, witness.level)
        if chain.fault is None:
            law = replace(shortened(chain.law, len(chain.sets) - 1), controller=_controller(design))
            links = Links(_widened(np.array(chain.sets)), region.problem.ranges, chain.cuts, chain.pieces)
            return _proved(region, replace(design, law=law), witness, links, backend, budget)
    return failure(_why_no_chain(search))


def _settles_unaided(regulator: Design, plant: PlannedPlant) -> bool:
    """Whether clipped LQR brings home the nominal plant from the start's middle and from its faces."""
    start, goal, count = np.asarray(plant.problem.start), regulator.centre, 2 * len(plant.start) + 1
    window = within_window(plant.problem, plant.model)
    if (start[:, 0] < window[:, 0]).any() or (start[:, 1] > window[:, 1]).any():
        return False
    offsets = np.diag(np.ptp(start, axis=1) / 2)
    states = plant.start + np.vstack([offsets, -offsets, 0 * goal])
    inputs, step = [np.tile(plant.model.input_equilibrium, (count, 1))] * plant.depth, plant.step.map(count)
    highest = regulator.lyapunov(states).max()
    for _ in range(5000):
        inputs = [*inputs, regulator.controller(states)][-plant.depth - 1 :]
        states = step(states.T, inputs[0].T, inputs[min(plant.depth, 1)].T, plant.nominal).full().T
        if not (plant.safe(states.T).full() < 0).all():
            return False
        if regulator.lyapunov(states).max() <= 1e-3 * highest:
            return True
    return False


def _without_plan(regulator: Design, regions: Regions, backend: Backend, budget: Budget) -> Result | None:
    """None if no region was found that holds the start."""
    problem, window = regulator.problem, within_window(regulator.problem, regulator.model)
    ranges = np.clip(problem.ranges, window[:, :1], window[:, 1:])
    region = regions(region_problem(problem, ranges, planned=False), budget.share(_REGION_TIME / 2))
    if region.design is None or (witness := region.certificate.witness) is None:
        return None
    design = replace(region.design, problem=problem, law=Manoeuvre.without_plan(_controller(region.design)))
    links = Links(np.array([problem.start]), ranges, (), 0)
    result = _proved(region, design, witness, links, backend, budget)
    return result if result.certificate.certified else None


def _region_ranges(regulator: Design) -> Array:
    """The problem's, but narrower in each state whose start is away from the equilibrium."""
    problem, goal = regulator.problem, regulator.centre[:, None]
    offsets, window = np.asarray(problem.start) - goal, within_window(problem, regulator.model)
    distance, room = np.abs(offsets).max(axis=1), np.abs(problem.ranges - goal).min(axis=1)
    reach = np.where(distance > room / 4, np.maximum(_REGION_REACH * distance, room / 8), np.inf)
    ranges = np.clip(problem.ranges, goal - reach[:, None], goal + reach[:, None])
    return np.asarray(np.clip(ranges, window[:, :1], window[:, 1:]))


def _level_within(design: Design, ranges: Array, witness: Witness) -> float:
    """V was trained within the region's ranges only, and may dip below the level beyond them."""
    rng, level = np.random.default_rng(0), witness.level
    for slab in slabs(design.problem.ranges, ranges):
        states = rng.uniform(slab[:, 0], slab[:, 1], (20_000, len(slab)))
        for spread in 0.5 ** np.arange(2, 10):
            best = states[np.argsort(design.lyapunov(states))[:50]]
            moves = spread * np.ptp(slab, axis=1) * rng.standard_normal((2000, len(slab)))
            states = np.clip(np.vstack([best, np.tile(best, (40, 1)) + moves]), *slab.T)
        least = float(design.lyapunov(states).min())
        level = min(level, 0.95 * least) if least < witness.level else level
    return level


def _proved(
    region: Result, design: Design, witness: Witness, links: Links, backend: Backend, budget: Budget
) -> Result:
    seconds = arrival_seconds(design, len(links.sets) - 1)
    witness = replace(witness, manoeuvre_seconds=seconds, parts=(*witness.parts, links))
    certificate = recheck(design, witness, budget, backend)
    return replace(
        region, problem=design.problem, design=design, certificate=certificate, slowest_period=None
    )


def _why_no_chain(search: Search) -> str:
    if search.budget.spent:
        return search.budget.cause
    if not search.tried:
        return (
            "no plan was found that takes the start to the equilibrium in up to "
            f"{search.planner.longest:.3g} s, with some room to the limits, the ranges and the constraints; "
            "widen the inputs' limits, or the ranges and constraints that are in the way"
        )
    best: Chain = max(search.tried, key=lambda chain: chain.progress)
    return (
        f"a plan was found, but the feedback could not be proved to keep to it: after "
        f"{len(best.sets) * search.planner.plant.period:.3g} s, {best.fault}; narrow the start, the "
        "parameters' intervals or the error bounds, shorten the period or the delay, or widen the limits"
    )


def _controller(design: Design) -> Controller:
    assert isinstance(design.controller, Controller)
    return design.controller


def _widened(sets: Array) -> Array:
    return np.asarray(sets + _SET_MARGIN * np.diff(sets) * (-1.0, 1.0))
