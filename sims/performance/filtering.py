"""The same random commands, with the safety filter and without it."""

from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.proposals import RandomSteps
from ddneural.sims.attack.targets import ExtremePlants, GivenPlant
from ddneural.sims.attack.trials import Trials
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.integrate import within
from ddneural.sims.performance.guarantee import Guarantee
from ddneural.sims.performance.race import TOLERANCE
from ddneural.sims.performance.scores import Filtering, Performance

_RUNS, _TIME_CONSTANTS, _FEWEST_UPDATES, _MOST_UPDATES = 40, 10, 100, 3000
_UNCHANGED = 1e-6  # of an input's span


@np.errstate(all="ignore")
def try_filter(result: Result, directory: str | Path | None, plant: Any, seed: int) -> Filtering:
    exports = Exports(result, None if directory is None else Path(directory))
    unfiltered = Control(lambda obs, last_actions, memory, proposed: (proposed, memory))
    (ours, trials), (theirs, _) = (
        _performance(exports, control, plant, seed)
        for control in (Control.of_claim(result, directory), unfiltered)
    )
    source = "The stored filter runs" if directory is None else "filter.onnx runs under onnxruntime"
    notes = (
        f"{source} every {trials.period:g} s for {trials.loop.time:.3g} s, with every error at its bound.",
        "Both get the same starts in the certified set, and the same random steps of the commands.",
    )
    time, states = trials.period * np.arange(ours.states.shape[1], dtype=float), result.model.states
    name, nowhere = trials.plants.system.name, np.zeros(_RUNS, dtype=bool)
    return Filtering(ours, theirs, time, nowhere, name, notes, "filtered", Guarantee.of(result), states)


def _performance(exports: Exports, control: Control, plant: Any, seed: int) -> tuple[Performance, Trials]:
    result, random = exports.result, np.random.default_rng(seed)
    plants = ExtremePlants(result, _RUNS, random) if plant is None else GivenPlant(result, plant, _RUNS)
    trials, problem = Trials(exports, control, plants, TOLERANCE, random, edge_share=0.0), result.problem
    pace = trials.linear.time_constant
    commands, records = RandomSteps(problem.limits, _RUNS, 2 * pace, random), list[Array]()
    for _ in range(trials.warm_up + int(np.clip(_TIME_CONSTANTS * pace, _FEWEST_UPDATES, _MOST_UPDATES))):
        state = trials.state
        for _ in trials.advance(1, commands):
            pass
        counted = trials.claimed & within(problem.ranges, state)
        signals = np.hstack([state, trials.loop.last_actions])
        changes = np.abs(trials.loop.last_actions - trials.requests) / np.ptp(problem.limits, axis=1)
        change = np.where(counted, changes.max(axis=1), np.nan)
        records.append(
            np.column_stack([np.where(within(problem.ranges, state)[:, None], signals, np.nan), change])
        )
    traces, n = np.stack(records, axis=1), len(problem.states)
    change, engaged = traces[..., -1][np.isfinite(traces[..., -1])], np.isfinite(trials.since)
    safe = ~np.isin(np.arange(_RUNS), list(trials.found))
    performance = Performance(
        traces[..., :n],
        traces[..., n:-1],
        safe,
        settling_time=None,
        cost=None,
        effort=None,
        converged=None,
        converged_in_ranges=None,
        volume=None,
        step=traces[0, :, :-1],
        safe=float(safe[engaged].mean()) if engaged.any() else None,
        overridden=float((change > _UNCHANGED).mean()) if change.size else None,
    )
    return performance, trials
