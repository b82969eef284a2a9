"""The safety filter's set beside a grid's, how often it passes a safe command, and its stress test.

    python benchmarks/safe_sets.py [CASE...] [--runs 1000] [--out FOLDER] [--regions]

The grid of a plant in continuous time needs `pip install hj-reachability`. That library has no discrete time,
so the other grids come from value iteration here. A grid is an estimate, and proves nothing.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from loops import rig
from reporting import apart, breaches, figure, header, no_proof, peak_megabytes, row, whole
from safe_plants import PLANTS, PUBLISHED, with_filter
from scipy.ndimage import map_coordinates

import ddneural
from ddneural.algebra import NUMPY
from ddneural.proof.region import Region
from ddneural.sims import stress
from ddneural.sims.runtimes import onnx_filter
from ddneural.system.constraints import wall_scales

DFKI = "dfki-pendulum"
SAMPLES, HORIZON = 20_000, 6.0
TICKS = {2: 201, 4: 25}
DRIFTS = {
    "refine-pendulum": (lambda np, x: [x[1], np.sin(x[0])], [[0.0], [1.0]]),
    "vertovec": (lambda np, x: [-x[0] * x[1], -(x[1] ** 2)], [[1.0, 0.0], [0.0, 1.0]]),
    "fossil": (lambda np, x: [x[1] - x[0] ** 3, 0 * x[1]], [[0.0], [1.0]]),
}
"""x' = drift(x) + gains u, written out again for the grid."""


class Grid:
    """The most room that any controller can keep to the ranges and constraints. It is positive where safe."""

    def __init__(self, name, design):
        self.design, ranges = design, design.problem.ranges
        states = np.random.default_rng(0).uniform(*ranges.T, (50_000, len(ranges))).T
        safe = states[:, self.room(states) >= 0]
        self.box = np.column_stack([safe.min(axis=1), safe.max(axis=1)])
        self.box += np.outer(np.ptp(self.box, axis=1), (-0.06, 0.06))
        self.ticks = TICKS[len(ranges)]
        nodes = np.array(np.meshgrid(*np.linspace(*self.box.T, self.ticks).T, indexing="ij"))
        room = self.room(nodes.reshape(len(ranges), -1)).reshape(nodes.shape[1:])
        self.values = self._reachability(name, room) if name in DRIFTS else self._iteration(nodes, room)

    def room(self, states):
        specification = self.design.specification
        halves = np.ptp(specification.ranges, axis=1) / 2
        scales = [*1 / halves, *1 / halves, *wall_scales(specification.walls, specification.ranges)]
        return -(np.array(specification.safe(NUMPY, states)).T * scales).max(axis=1)

    def __call__(self, states):
        places = (states - self.box[:, :1]) / np.ptp(self.box, axis=1)[:, None] * (self.ticks - 1)
        return map_coordinates(self.values, places, order=1, mode="nearest")

    def volume(self):
        states = np.random.default_rng(0).uniform(*self.box.T, (400_000, len(self.box))).T
        return (self(states) >= 0).mean() * np.ptp(self.box, axis=1).prod()

    def following(self, states, commands):
        """After one period, by the midpoint rule for a plant in continuous time."""
        model, period = self.design.model, self.design.problem.period
        if model.step:
            return model.update(NUMPY, states, commands)
        halfway = states + period / 2 * model.derivative(NUMPY, states, commands)
        return states + period * model.derivative(NUMPY, halfway, commands)

    def _iteration(self, nodes, room):
        states, self.values = nodes.reshape(len(nodes), -1), room
        commands = np.linspace(*self.design.problem.limits.T, 9)
        ends = [self.following(states, command[:, None]) for command in commands]
        for _ in range(round(HORIZON / 3 / self.design.model.step)):
            self.values = np.minimum(room, np.max([self(end) for end in ends], axis=0).reshape(room.shape))
        return self.values

    def _reachability(self, name, room):
        import hj_reachability as hj
        import jax.numpy as jnp

        drift, gains = DRIFTS[name]

        class Plant(hj.ControlAndDisturbanceAffineDynamics):
            def open_loop_dynamics(self, state, time):
                return jnp.array(drift(jnp, state))

            def control_jacobian(self, state, time):
                return jnp.array(gains)

            def disturbance_jacobian(self, state, time):
                return jnp.zeros((len(gains), 1))

        inputs, nothing = (
            hj.sets.Box(*jnp.array(self.design.problem.limits.T)),
            hj.sets.Box(*jnp.zeros((2, 1))),
        )
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(hj.sets.Box(*self.box.T), room.shape)
        settings = hj.SolverSettings.with_accuracy(
            "medium", value_postprocessor=lambda _, v: jnp.minimum(v, room)
        )
        plant = Plant("max", "min", inputs, nothing)
        return np.array(hj.step(settings, plant, grid, 0.0, jnp.array(room), -HORIZON, progress_bar=False))


def passed_share(result, folder, grid):
    """Of random commands in the set that the grid calls safe even if off by a tenth of their range."""
    random, limits = np.random.default_rng(0), result.problem.limits
    states = Region(result.design, result.certificate.level).sample(SAMPLES, random)
    commands = random.uniform(*limits.T, (len(states), len(limits))).astype(np.float32).astype(float)
    safe = np.ones(len(states), dtype=bool)
    for signs in itertools.product((-0.1, 0.1), repeat=len(limits)):
        beside = (commands + signs * np.ptp(limits, axis=1)).clip(*limits.T)
        safe &= grid(grid.following(states.T, beside.T)) >= 0
    actions = onnx_filter(folder, result.problem)(states[safe], commands[safe], commands[safe])
    return (actions == commands[safe]).all(axis=1).mean()


def dfki_pendulum():
    """From its logs, with the observer."""
    problem = rig("dfki_pendulum")[0]
    problem["deployment"]["filter"] = True
    return problem | {"constraints": {"left": "theta >= 2.3", "right": "theta <= 4.0"}}


def timed(problem, folder):
    """A folder that holds a result already is not made again."""
    if (folder / "result.json").exists():
        return ddneural.load(folder), float("nan")
    started = time.process_time()
    return ddneural.synthesize(problem, out=folder), time.process_time() - started


def measure(name, folder, arguments):
    problem = dfki_pendulum() if name == DFKI else PLANTS[name] if arguments.regions else with_filter(name)
    result, seconds = timed(problem, folder)
    certificate, costs, others = result.certificate, [whole(seconds), whole(peak_megabytes())], [""] * 3
    if not certificate.certified:
        return [no_proof(name, certificate.reason), *others, *costs, ""]
    if name in PLANTS and not arguments.regions:
        grid = Grid(name, result.design)
        others = [figure(grid.volume()), PUBLISHED.get(name, ""), f"{passed_share(result, folder, grid):.1%}"]
    broken = breaches(stress(result, folder, runs=arguments.runs)) if arguments.runs else ""
    return [figure(certificate.volume), *others, *costs, broken]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[*PLANTS, DFKI])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=Path, help="keep the folders here, and use those that are there")
    parser.add_argument(
        "--regions", action="store_true", help="a controller that comes to rest, and no filter"
    )
    arguments = parser.parse_args()
    header("Plant", "Proved volume", "Grid", "Published", "Passed", "CPU s", "MB", "Breaches")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.cases:
            folder = (arguments.out or Path(scratch)) / (name + "-region" * arguments.regions)
            row(f"`{name}`", *apart(measure, name, folder, arguments))


if __name__ == "__main__":
    main()
