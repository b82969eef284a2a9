"""The quadratic cost from certified starts, over the optimum that IPOPT finds and over clipped LQR's.

Run with: python benchmarks/costs.py [PLANT ...] [--starts 100] [--seed 0] [--keep DIR]
All three run on the true plant. A result that is already in the folder given by --keep is not made anew.
IPOPT's search is local, so it begins from the controller's run and from LQR's, and the better end counts.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import casadi
import numpy as np
from regions import GROUPS

import ddneural
from ddneural.proof.region import Region
from ddneural.sims.integrate import Integrator
from ddneural.sims.plants.builtin import PLANTS
from ddneural.synthesis import lqr

NAMES = [name for group in GROUPS.values() for name in group if len(PLANTS[name].states) <= 4]
NODES, LOOKS = 120, 400
ARRIVED = 1e-4  # of LQR's cost to go at the start


class Regulation:
    """In units of the ranges and the limits, about the equilibrium."""

    def __init__(self, name, design):
        problem, model = design.problem, design.model
        self.equations, self.design = PLANTS[name].equations, design
        self.x, self.u = lqr.scales(problem, model)
        q, r = lqr.cost_weights(problem, model)
        self.q, self.r = np.diag(q) * self.x**2, np.diag(r) * self.u**2
        self.p = lqr.lqr(problem, model)[1] * np.outer(self.x, self.x)
        self.ranges = (problem.ranges - model.state_equilibrium[:, None]) / self.x[:, None]
        self.limits = (problem.limits - model.input_equilibrium[:, None]) / self.u[:, None]
        self.poles = lqr.closed_loop_poles(problem, model)
        self.solver = self._solver()

    def rates(self, z, v):
        """Of the states and of the cost, for lists of components."""
        model = self.design.model
        states = [c + s * each for c, s, each in zip(model.state_equilibrium, self.x, z, strict=True)]
        inputs = [c + s * each for c, s, each in zip(model.input_equilibrium, self.u, v, strict=True)]
        cost = sum(w * each**2 for w, each in zip([*self.q, *self.r], [*z, *v], strict=True))
        return [*(rate / s for rate, s in zip(self.equations(*states, *inputs), self.x, strict=True)), cost]

    def run(self, controller, starts):
        """The times, the states and inputs as [time, run, signal], and the costs; NaN for a lost run."""
        model, n = self.design.model, len(self.x)

        def law(z):
            return (controller(model.state_equilibrium + self.x * z) - model.input_equilibrium) / self.u

        def field(state, _):
            return np.column_stack(self.rates(state[:, :n].T, law(state[:, :n]).T))

        first, last = 0.002 / np.abs(self.poles).max(), 200 / np.abs(self.poles.real).min()
        times, rows = np.append(0.0, np.geomspace(first, last, LOOKS)), np.arange(len(starts))
        box = np.vstack([self.ranges * (1 + 1e-6), [-1, np.inf]])
        integrator = Integrator(len(starts), box, np.zeros(n + 1), np.append(np.full(n, 1e-2), last), 1e-5)
        path = [np.column_stack([starts, np.zeros(len(starts))])]
        for duration in np.diff(times):
            state = integrator.flow(field, path[-1].copy(), rows, duration)
            path.append(
                np.where(((state >= box[:, 0]) & (state <= box[:, 1])).all(1)[:, None], state, np.nan)
            )
        path = np.array(path)
        signals = np.concatenate([path[..., :n], np.array([law(z[:, :n]) for z in path])], axis=2)
        arrived = self.to_go(path[-1, :, :n]) <= ARRIVED * self.to_go(starts)
        return times, signals, np.where(arrived, path[-1, :, n], np.nan)

    def to_go(self, z):
        return ((z @ self.p) * z).sum(-1)

    def _solver(self):
        """Hermite-Simpson collocation with linear inputs, on a grid that is a parameter."""
        n, m = len(self.x), len(self.u)
        point = casadi.SX.sym("point", n + m)
        parts = casadi.vertsplit(point)
        f = casadi.Function("f", [point], [casadi.vertcat(*self.rates(parts[:n], parts[n:]))])
        nodes, steps, unit = (
            casadi.SX.sym("nodes", n + m, NODES),
            casadi.SX.sym("h", NODES - 1),
            casadi.SX.sym("c"),
        )
        slopes, gaps, cost = f.map(NODES)(nodes), [], casadi.bilin(self.p, nodes[:n, -1])
        for k in range(NODES - 1):
            middle = (nodes[:, k] + nodes[:, k + 1]) / 2
            middle[:n] += steps[k] / 8 * (slopes[:n, k] - slopes[:n, k + 1])
            gain = steps[k] / 6 * (slopes[:, k] + 4 * f(middle) + slopes[:, k + 1])
            gaps.append(nodes[:n, k + 1] - nodes[:n, k] - gain[:n])
            cost += gain[n]
        program = {
            "x": casadi.vec(nodes),
            "p": casadi.vertcat(steps, unit),
            "f": cost / unit,
            "g": casadi.vertcat(*gaps),
        }
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 150}
        return casadi.nlpsol("optimum", "ipopt", program, {"print_time": False, "ipopt": ipopt})

    def optimum(self, times, signals, cost):
        """From one run, whose path sets the grid: half by its length, and half by the time."""
        n = len(self.x)
        far = np.flatnonzero(self.to_go(signals[:, :n]) > ARRIVED * self.to_go(signals[0, :n]))[-1] + 2
        times, signals = times[:far], signals[:far]
        length = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(signals[:, :n], axis=0), axis=1)))
        grid = np.interp(np.linspace(0, 2, NODES), length / length[-1] + times / times[-1], times)
        guess = np.column_stack([np.interp(grid, times, signal) for signal in signals.T])
        low, high = (np.tile(ends, (NODES, 1)) for ends in np.vstack([self.ranges, self.limits]).T)
        low[0, :n] = high[0, :n] = signals[0, :n]
        bounds = {"lbx": low.ravel(), "ubx": high.ravel(), "lbg": 0, "ubg": 0}
        answer = self.solver(x0=guess.ravel(), p=[*np.diff(grid), cost], **bounds)
        return float(answer["f"]) * cost if self.solver.stats()["success"] else np.nan


@np.errstate(all="ignore")
def measure(name, design, certificate, count):
    task = Regulation(name, design)
    states = Region(design, certificate.level).sample(2 * count, np.random.default_rng(0))
    starts = (states - design.model.state_equilibrium) / task.x
    starts = starts[starts.any(axis=1)][:count]
    clipped = lqr.lqr_design(design.problem, design.model, clipped=True).controller
    runs = [task.run(controller, starts) for controller in (design.controller, clipped)]
    best = np.full(len(starts), np.nan)
    for times, signals, costs in runs:
        for k in np.flatnonzero(np.isfinite(costs)):
            best[k] = np.fmin(best[k], task.optimum(times, signals[:, k], costs[k]))
    (ours, theirs), solved = (costs for *_, costs in runs), np.isfinite(best)
    both = np.isfinite(theirs)
    figures = (
        np.mean((ours / best)[solved]),
        np.max((ours / best)[solved]),
        ours[both].sum() / theirs[both].sum(),
    )
    cells = " | ".join(f"{figure:.2f}" for figure in figures)
    return f"| `{name}` | {cells} | {solved.sum()} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # the plants call NumPy's sine
    print("| Plant | Cost over the optimum: mean | Worst | Over LQR's | Starts that IPOPT solves |")
    print("|---" * 5 + "|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names:
            if not (
                (out := (options.keep or Path(scratch)) / f"{name}-{options.seed}") / "result.json"
            ).exists():
                ddneural.synthesize(PLANTS[name].write(out, options.seed), out=out, seed=options.seed)
            result = ddneural.load(out)
            print(measure(name, result.design, result.certificate, options.starts), flush=True)


if __name__ == "__main__":
    main()
