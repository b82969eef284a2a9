"""From a simulated rig's raw logs to exported ONNX files, which then run against the true plant.

Run with: python benchmarks/simulated_rigs.py [RIG ...] [--seeds 0 1 2] [--keep DIR] [--runs N]
Each rig has a quantised encoder, friction that sticks, and a lag or a force that its model lacks. The seed
draws its parameters and its logs. A result that is already in the folder given by --keep is used again.
"""

import argparse
import math
import signal
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from reporting import figure, header, no_proof, note, row, spread

import ddneural
from ddneural.algebra import Array
from ddneural.export.estimation import Estimation
from ddneural.sims.initial_states import edge_states
from ddneural.sims.runtimes import onnx_controller, onnx_observer

SUBSTEPS = 10
LOGS, LOG_SECONDS = 2, 20.0
SECONDS, SETTLED = 20.0, 15.0
EDGE = 0.95  # of the level: a warm-up that ends above this has reached the edge


@dataclass(frozen=True)
class Rig:
    """x'' = `smooth`(x, x', felt input) − `friction` sign(x') + a wandering force of at most `force`.

    The input is felt through a first-order `lag`. The logs take it from `drive`(x, speed, a random step).
    """

    problem: dict
    count: float
    smooth: Callable[[Array, Array, Array], Array]
    drive: Callable[[Array, Array, Array], Array]
    friction: float
    lag: float = 0.0
    force: float = 0.0

    @property
    def period(self) -> float:
        return self.problem["deployment"]["period"]

    def read(self, state: Array) -> Array:
        return self.count * np.round(state[0] / self.count)

    def step(self, state: Array, u: Array, update: int, phases: Array) -> tuple[Array, Array]:
        """Position, speed and felt input after one hold, one run a column; and the states on the way."""
        (x, v, felt), h, passed = state, self.period / SUBSTEPS, []
        push = self.force * np.sin(np.array([[1.3], [7.1]]) * update * self.period + phases).mean(axis=0)
        for _ in range(SUBSTEPS):
            before, felt = felt, u + (felt - u) * math.exp(-h / self.lag) if self.lag else u
            free = v + h * (self.smooth(x + h / 2 * v, v, (before + felt) / 2 if self.lag else u) + push)
            after = np.sign(free) * np.maximum(np.abs(free) - h * self.friction, 0.0)
            x, v = x + h * (v + after) / 2, after
            passed.append((x, v))
        return np.array([x, v, felt]), np.array(passed)


def problem(position: dict, speed: float, limit: float, period: float, late: int, **tables: dict) -> dict:
    return tables | {
        "states": {"x": position | {"rate": "v"}, "v": {"range": (-speed, speed), "measured": False}},
        "inputs": {"u": {"limits": (-limit, limit)}},
        "model": tables["model"] | {"uncertainty": "estimate"},
        "deployment": {"period": period, "delay": late * period, "jitter": 0, "observer": True},
    }


def pendulum(random: np.random.Generator) -> Rig:
    """Upright, with a motor too weak to hold it level. The model lacks the friction and the motor's lag."""
    gravity, damping, gain, friction, lag = random.uniform(0.8, 1.2, 5) * (19.6, 0.8, 5.3, 0.2, 0.004)
    angle = {"range": (math.pi - 1, math.pi + 1), "equilibrium": math.pi}
    return Rig(
        problem(angle, 5, 2, 0.01, 1, model={"library": ["v", "sin(x)", "u"]}),
        math.tau / 4096,
        lambda x, v, u: gain * u - gravity * np.sin(x) - damping * v,
        lambda x, v, step: step + np.sign(v),
        friction,
        lag=lag,
    )


def cart(random: np.random.Generator) -> Rig:
    """On a rail, with an encoder of 0.05 mm. The model has the friction, but not the cable's pull."""
    mass, damping, friction, pull = random.uniform(0.8, 1.2, 4) * (1.0, 2.0, 0.5, 0.3)
    model = {"equations": ["M*der(v) + b*v + c*sign(v) = u"]}
    return Rig(
        problem(
            {"range": (-0.4, 0.4)}, 1.5, 10, 0.005, 0, model=model, parameters=dict.fromkeys("Mbc", "fit")
        ),
        5e-5,
        lambda x, v, u: (u - damping * v) / mass,
        lambda x, v, step: np.clip(8 * step - 20 * x - 2 * v, -10, 10),
        friction / mass,
        force=pull / mass,
    )


RIGS = {"pendulum": pendulum, "cart": cart}


def record(rig: Rig, random: np.random.Generator) -> list[dict[str, Array]]:
    rows, hold = round(LOG_SECONDS / rig.period), round(0.2 / rig.period)
    steps = np.repeat(random.uniform(-1, 1, (rows // hold, LOGS)), hold, axis=0)
    state, phases = np.zeros((3, LOGS)), random.uniform(0, math.tau, (2, LOGS))
    readings, inputs = np.zeros((2, rows, LOGS))
    for k, step in enumerate(steps):
        readings[k] = rig.read(state)
        inputs[k] = rig.drive(readings[k], (readings[k] - readings[k - 1]) / rig.period, step)
        state = rig.step(state, inputs[k], k, phases)[0]
    stamps = rig.period * np.arange(rows)
    return [{"time": stamps, "x": x, "u": u} for x, u in zip(readings.T, inputs.T, strict=True)]


def warm_up_origins(rig: Rig, targets: Array, applied: Array, phases: Array) -> Array:
    """By Newton's method, the starts from which the `applied` inputs take the true plant to the targets."""

    def ends(origins: Array) -> Array:
        state = np.vstack([origins, applied[0]])
        for k, u in enumerate(applied):
            state = rig.step(state, u, k, phases)[0]
        return state[:2]

    origins = targets
    for _ in range(8):
        end = ends(origins)
        slopes = np.array([ends(origins + move[:, None]) - end for move in 1e-3 * np.eye(2)]).T / 1e-3
        origins = origins - (np.linalg.pinv(slopes, 1e-4) @ (end - targets).T[..., None])[..., 0].T
    return np.vstack([origins, applied[0]])


def attack(rig: Rig, result: ddneural.Result, folder: Path, runs: int, seed: int) -> dict[str, float]:
    """Runs count if their warm-up, under random inputs, stays within the ranges and ends at the edge."""
    random, stated, certificate = np.random.default_rng(seed), result.problem, result.certificate
    warm_up, late = result.model.observer.warm_up, round(stated.deployment.delay / rig.period)
    estimation = Estimation.of(stated, result.model)
    observer, controller = onnx_observer(folder, estimation), onnx_controller(folder, stated)
    rest, (low, high) = stated.equilibrium[:, None], stated.ranges.T[..., None]
    targets = rest + 0.998 * (edge_states(result, runs, seed).T - rest)
    phases = random.uniform(0, math.tau, (2, runs))
    sent = list(random.uniform(-1.5, 1.5, (warm_up + 1 + late, runs)).clip(-1, 1) * stated.limits[0, 1])
    state = warm_up_origins(rig, targets, np.array(sent[1 : warm_up + 1]), phases)

    def outside(states: Array) -> Array:
        return ~((low <= states) & (states <= high)).all(axis=(0, 1))

    memory, counted = np.zeros((runs, estimation.memory_size)), ~outside(state[None, :2])
    left, final, errors = np.zeros(runs, bool), np.zeros(runs), np.zeros((2, runs))
    estimates, ahead = [], late * result.model.observer.predicts
    for k in range(round(SECONDS / rig.period)):
        estimate, memory = observer(rig.read(state)[:, None], sent[k + late][:, None], memory)
        if k == warm_up:
            level = result.design.lyapunov(state[:2].T) / certificate.level
            counted &= (level >= EDGE) & (level <= 1)
        if k >= warm_up:
            sent.append(controller(estimate)[:, 0])
            estimates.append(estimate.T)
        if len(estimates) > ahead:
            errors = np.maximum(errors, np.abs(estimates.pop(0) - state[:2]))
        state, passed = rig.step(state, sent[k + 1], k, phases)
        if k < warm_up:
            counted &= ~outside(passed)
        else:
            left |= outside(passed)
        if k * rig.period >= SETTLED:
            final = np.maximum(final, result.design.lyapunov(state[:2].T) / certificate.inner_level)
    return {
        "runs": int(counted.sum()),
        "left": int((left & counted).sum()),
        "outside": int((~(final <= 1) & counted).sum()),
        "final": float(final[counted].max(initial=0.0)),
        "estimate": float((errors.T[counted] / result.model.observer.error).max(initial=0.0)),
    }


def stop_at_the_first_proof(activity: str) -> None:
    if "proved so far" in activity:
        signal.raise_signal(signal.SIGINT)


def measure(name: str, seed: int, keep: Path, runs: int, first: bool) -> dict[str, float] | None:
    """How the true plant fares; None without a certificate."""
    random, folder = np.random.default_rng(seed), keep / f"{name}-{seed}"
    rig = RIGS[name](random)
    try:
        if folder.exists():
            result = ddneural.load(folder)
        else:
            progress = stop_at_the_first_proof if first else None
            result = ddneural.synthesize(
                rig.problem, record(rig, random), out=folder, seed=seed, progress=progress
            )
    except ddneural.InputError as error:
        no_proof(folder.name, error)
        return None
    if not (certificate := result.certificate).certified:
        no_proof(folder.name, certificate.reason)
        return None
    sizes = {"volume": certificate.volume, "inner": certificate.inner_volume / certificate.volume}
    note(folder.name, figures := sizes | attack(rig, result, folder, runs, seed))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RIGS), help=", ".join(RIGS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(20))
    parser.add_argument("--runs", type=int, default=1000, help="aimed at the certified edge")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    parser.add_argument("--first", action="store_true", help="press Ctrl-C at the first proof")
    options = parser.parse_args()
    header(
        "Rig", "Seeds certified", "Volume", "Largest inner set", "Breaches", "Estimate's error / its bound"
    )
    with tempfile.TemporaryDirectory() as scratch:
        keep = options.keep or Path(scratch)
        for name in options.names:
            found = (measure(name, seed, keep, options.runs, options.first) for seed in options.seeds)
            if not (proved := list(filter(None, found))):
                row(f"`{name}`", f"0 of {len(options.seeds)}", "", "", "", "")
                continue
            own = {key: np.array([each[key] for each in proved]) for key in proved[0]}
            row(
                f"`{name}`",
                f"{len(proved)} of {len(options.seeds)}",
                spread(own["volume"]),
                f"{own['inner'].max():.1%}",
                f"{(own['left'] + own['outside']).sum()} of {own['runs'].sum():,}",
                f"At most {figure(own['estimate'].max(), 2)}",
            )


if __name__ == "__main__":
    main()
