"""Models that are found with no terms given: beside PySINDy, beside typed equations, and in free runs.

Usage: python benchmarks/found_models.py sindy|volumes [PLANT...]
       python benchmarks/found_models.py scaling [ROWS...]
       python benchmarks/found_models.py rigs [silverbox|emps|levitator|furuta|crane|aeroshield|bicopter]...

`sindy` needs the package pysindy. docs/fitting.md lists the rigs' own files, which must lie below RIG_LOGS.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from reporting import header, note, peak_megabytes, rig_log, row

import ddneural
from ddneural.adapters import read_runs
from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem, parse_problem
from ddneural.runs import Run
from ddneural.sims.plants.builtin import PLANTS
from ddneural.system.model import Model
from ddneural.time_base import TimeBase

NOISE = 1e-3  # of each range
Tables = dict[str, Any]
Cells = list[str]
"""What is measured, and its value for the found model and for the typed one."""


def noisy_plants(names: Sequence[str]) -> Iterator[tuple[str, Any, Problem, list[Run]]]:
    """Built-in plants of up to four states, each with its problem without terms, and its noisy logs."""
    for name in names or [name for name, p in PLANTS.items() if len(p.states) <= 4 and not p.deployment]:
        plant, random = PLANTS[name], np.random.default_rng(0)
        problem = plant.problem()
        noise = NOISE * np.ptp(problem.ranges, axis=1)
        states = {key: state.model_copy(update={"library": None}) for key, state in plant.states.items()}
        runs = [replace(run, states=random.normal(run.states, noise)) for run in plant.runs()]
        yield name, plant, problem.model_copy(update={"states": states}), runs


def differenced(run: Run, reach: int) -> list[Array]:
    """States, inputs and rates, as means over so many steps. PySINDy's own differences ignore the hold."""
    assert run.time is not None
    tables = (
        (run.states[1:] + run.states[:-1]) / 2,
        run.inputs[:-1],
        np.diff(run.states.T).T / np.diff(run.time)[:, None],
    )
    return [np.lib.stride_tricks.sliding_window_view(table, reach, axis=0).mean(axis=-1) for table in tables]


def sindy(names: Sequence[str]) -> None:
    """PySINDy gets the best of its settings by the true error, which no user could choose."""
    import pysindy

    header("Plant", "ddneural", "Its coefficients", "PySINDy", "Its coefficients")
    for name, plant, problem, runs in noisy_plants(names):
        x, u = (np.vstack([getattr(run, key) for run in plant.runs()]) for key in ("states", "inputs"))
        true = plant.derivative(x, u)

        def error(rates: Array, true: Array = true) -> float:
            return float(np.max(np.linalg.norm(rates - true, axis=0) / np.linalg.norm(true, axis=0)))

        ours, trials = ddneural.identify(problem, runs).model, []
        for degree, waves, threshold, reach in itertools.product((1, 2, 3), (0, 1), (0.01, 0.1, 0.5), (1, 5)):
            library = pysindy.PolynomialLibrary(degree)
            rival = pysindy.SINDy(
                pysindy.STLSQ(threshold=threshold, alpha=1e-6),
                library + pysindy.FourierLibrary() if waves else library,
            )
            states, inputs, rates = map(
                np.vstack, zip(*(differenced(run, reach) for run in runs), strict=True)
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rival.fit(states, t=1.0, x_dot=rates, u=inputs)
            trials.append((error(np.asarray(rival.predict(x, u))), np.count_nonzero(rival.coefficients())))
        theirs, terms = min(trials)
        row(
            f"`{name}`",
            f"{error(ours(x, u)):.2%}",
            np.count_nonzero(ours.coefficients),
            f"{theirs:.2%}",
            terms,
        )


def volumes(names: Sequence[str]) -> None:
    shares = []
    for name, plant, problem, runs in noisy_plants(names):
        found, true = (ddneural.synthesize(p, runs).certificate.volume for p in (problem, plant.problem()))
        note(name, found, true)
        shares.append(found / true)
    header("Plants", "Volume with the found terms, over that with the true ones: least", "Median", "Most")
    row(len(shares), *(f"{pick(shares):.0%}" for pick in (np.min, np.median, np.max)))


def scaling(sizes: Sequence[str]) -> None:
    """Two pendulums joined by a spring, in runs of 1,000 rows."""

    def rates(x: Array, u: Array) -> Array:
        a, b, da, db = x
        return np.array(
            [da, db, 3 * (b - a) - 9 * np.sin(a) - da / 2 + u, 3 * (a - b) - 6 * np.sin(b) - db / 2]
        )

    reaches = {"a": 2, "b": 2, "da": 6, "db": 6}
    states = {name: {"range": (-reach, reach)} for name, reach in reaches.items()}
    problem = parse_problem({"states": states, "inputs": {"u": {"limits": (-6, 6)}}})
    header("Rows", "CPU s", "MB", "Error of x'")
    for rows in map(int, sizes or ["100_000", "1_000_000"]):
        random, count, h = np.random.default_rng(0), rows // 1000, 0.01
        inputs = random.uniform(-6, 6, (40, count)).repeat(25, axis=0)
        path = [random.uniform(-1.5, 1.5, (4, count))]
        for u in inputs[:-1]:
            path.append(TimeBase().advanced(lambda x, _, u=u: rates(x, u), path[-1], h))
        logged = random.normal(np.transpose(path, (2, 0, 1)), NOISE * np.ptp(problem.ranges, axis=1))
        runs = [Run(x, u[:, None], h * np.arange(1000)) for x, u in zip(logged, inputs.T, strict=True)]
        started = time.process_time()
        model = ddneural.identify(problem, runs).model
        seconds = time.process_time() - started
        true = rates(path[100], inputs[100]).T
        error = np.linalg.norm(model(path[100].T, inputs[100, :, None]) - true) / np.linalg.norm(true)
        row(f"{rows:,}", f"{seconds:.0f}", f"{peak_megabytes():.0f}", f"{error:.2%}")


def simulated(model: Model, start: Array, inputs: Array, step: float, parts: int = 2) -> Array:
    """From each column of `start`, under `inputs` of shape (steps, 2, inputs, columns)."""
    x, h, path, slope = start, step / parts, [start], model.derivative
    for first, last in inputs:
        for k in range(parts):
            early, middle, late = (first + (k + share) / parts * (last - first) for share in (0, 0.5, 1))
            a = slope(NUMPY, x, early)
            b = slope(NUMPY, x + h / 2 * a, middle)
            c = slope(NUMPY, x + h / 2 * b, middle)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(NUMPY, x + h * c, late))
        path.append(x)
    return np.array(path)


def step_inputs(problem: Problem, model: Model, run: Run) -> tuple[Array, float]:
    """What the plant feels at both ends of each step, of shape (steps, 2, inputs); and the step."""
    assert run.time is not None
    columns = zip(run.inputs.T, model.lag, strict=True)
    felt = np.column_stack([np.interp(run.time - lag, run.time, values) for values, lag in columns])
    ending = felt[:-1] if problem.data.input_interpolation == "hold" else felt[1:]
    return np.stack([felt[:-1], ending], axis=1), float(np.median(np.diff(run.time)))


def prediction_errors(found: Any, tables: Tables, logs: Any, known: int, ahead: int) -> dict[str, float]:
    """The rms over `ahead` samples, from the state that fits the `known` samples before them best."""
    problem, model, pieces = parse_problem(tables), found.model, []
    for run in read_runs(problem, logs)[0]:
        inputs, step = step_inputs(problem, model, run)
        for k in range(0, len(inputs) - known - ahead, ahead):
            pieces.append((run.states[k : k + known + ahead + 1], inputs[k : k + known + ahead]))
    logged, inputs = (np.stack(part, axis=-1) for part in zip(*pieces, strict=True))
    seen = [i for i, state in enumerate(problem.states.values()) if state.measured]
    widths, n, count = np.ptp(found.problem.ranges, axis=1), len(model.states), len(pieces)
    start = np.outer(model.state_equilibrium, np.ones(count))
    start[seen] = logged[0, seen]
    for _ in range(4):  # Gauss-Newton, with the slopes from nudged starts
        starts = np.hstack([start, *(start + 1e-3 * nudge[:, None] for nudge in np.diag(widths))])
        paths = simulated(model, starts, np.tile(inputs[:known], n + 1), step)[:, seen] / widths[seen, None]
        here, *nudged = np.split(paths.reshape(-1, (n + 1) * count), n + 1, axis=1)
        slopes = np.transpose(np.array(nudged) - here) / 1e-3
        misses = (logged[: known + 1, seen] / widths[seen, None]).reshape(-1, count) - here
        start += (np.linalg.pinv(slopes, rcond=1e-4) @ misses.T[..., None])[..., 0].T * widths[:, None]
    misses = (simulated(model, start, inputs, step)[:, seen] - logged[:, seen])[known + 1 :]
    return {model.states[i]: float(f"{np.sqrt(np.mean(misses[:, k] ** 2)):.3g}") for k, i in enumerate(seen)}


def identified(label: str, tables: Tables, logs: Any) -> Any:
    start, found = time.process_time(), ddneural.identify(tables, logs)
    facts = found.to_json()
    values = facts.get("parameters") or {k: v for own in facts["equations"].values() for k, v in own.items()}
    terms = ", ".join(f"{name}: {entry['value']:.4g}" for name, entry in values.items())
    note(f"{label}, {time.process_time() - start:.0f} CPU s: {facts.get('equations_of_motion', '')} {terms}")
    note(f"    lags {facts.get('lag')}")
    return found


def free_run(found: Any, tables: Tables, log: Any, skipped: int = 0, parts: int = 1) -> float:
    """The rms miss of the first state, from the position and the speed of its first readings."""
    problem = parse_problem(tables)
    (run,) = read_runs(problem, log)[0]
    inputs, step = step_inputs(problem, found.model, run)
    start = np.zeros((len(found.model.states), 1))
    start[:2, 0] = run.states[1, 0], (run.states[2, 0] - run.states[0, 0]) / (2 * step)
    path = simulated(found.model, start, inputs[1:, ..., None], step, parts)[:, 0, 0]
    return float(np.sqrt(np.mean((path - run.states[1:, 0])[skipped:] ** 2)))


def joint(name: str, ends: tuple[float, float], speed: float, **keys: Any) -> Tables:
    """A measured position, and its speed, which is not."""
    rate = {f"d{name}": {"range": (-speed, speed), "measured": False}}
    return {name: {"range": ends, "rate": f"d{name}", **keys}} | rate


def typed(tables: Tables, equations: list[str], names: str, **states: Any) -> Tables:
    more = {"model": {"equations": equations}, "parameters": dict.fromkeys(names.split(), "fit")}
    return tables | more | {"states": tables["states"] | states}


def compare(tables: Tables, given: Tables, fitted: Any, unseen: Any, known: int, ahead: int) -> Cells:
    cells = []
    for label, problem in (("found", tables), ("typed", given)):
        errors = prediction_errors(identified(label, problem, fitted), tables, unseen, known, ahead)
        cells.append(", ".join(f"{name} {error:.2g}" for name, error in errors.items()))
    return [f"The rms miss {ahead} samples ahead, on unseen logs", *cells]


def silverbox() -> Cells:
    u, y = np.loadtxt(rig_log("SNLS80mV.csv"), delimiter=",", skiprows=1, usecols=(0, 1)).T
    data = {"period": 1 / 610.35, "input_interpolation": "linear"}
    tables = {"data": data, "states": joint("y", (-0.3, 0.3), 130), "inputs": {"u": {"limits": (-0.2, 0.2)}}}
    fitted, test = ({"u": u[rows], "y": y[rows]} for rows in (slice(40650, 105712), slice(105712, 127400)))
    miss = free_run(identified("found", tables, fitted), tables, test, 50, 3)
    return ["The rms miss of a free run on the test record", f"{1e3 * miss:.2f} mV", ""]


def emps() -> Cells:
    states = joint("q", (0, 0.24), 0.13, column="qm", equilibrium=0.12)
    tables = {"data": {"time": "t"}, "states": states, "inputs": {"vir": {"limits": (-10, 10)}}}
    found = identified("found", tables, rig_log("DATA_EMPS.mat"))
    miss = free_run(found, tables, rig_log("DATA_EMPS_PULSES.mat"))
    return ["The rms miss of a free run on the second record", f"{1e3 * miss:.1f} mm", ""]


def levitator() -> Cells:
    tables = {
        "data": {"period": 0.00325, "window": (0.4, 24)},
        "states": joint("y", (13, 15.6), 60, column="result(:,1)", equilibrium=14.3),
        "inputs": {"u": {"column": "result(:,2)", "limits": (0, 10.7)}},
    }
    cells = ["The stiffness, 1/s²"]
    for label, model in (("found", {}), ("typed", {"library": ["1", "y", "dy", "u"]})):
        found = identified(label, tables | {"model": model}, rig_log("MagnetoShield_ID_Data.mat"))
        ahead, behind = (
            found.model([14.3 + move, 0], found.model.input_equilibrium)[1] for move in (1e-3, -1e-3)
        )
        cells.append(f"{(ahead - behind) / 2e-3:,.0f}")
    return cells


def furuta() -> Cells:
    from scipy.io import loadmat
    from scipy.signal import savgol_filter

    first = loadmat(rig_log("rmsTest.mat"), simplify_cells=True)["rmsTest"]["one"]
    others = loadmat(rig_log("parEstTest.mat"), simplify_cells=True)["parEstTest"]
    columns = {"time": "time", "th": "baseAngle", "al": "pendAngleZeroUp", "u": "PWM"}
    logs = [
        {name: run[column][(run["time"] >= 0.03) & (run["time"] <= end)] for name, column in columns.items()}
        for run, end in zip([first, *others], (20, 6, 6), strict=True)
    ]
    states = joint("th", (-3, 3), 20) | joint("al", (-0.6, 0.6), 20, angle=True)
    equations = [
        "J*der(dth) + k*(der(dal)*cos(al) - dal**2*sin(al)) + b*dth + c*sign(dth) = clip(u, -255, 255)",
        "der(dal) + p*der(dth)*cos(al) - q*dth**2*sin(al)*cos(al) + d*dal = G*sin(al)",
    ]
    tables = {"states": states, "inputs": {"u": {"limits": (-255, 255)}}}
    found = identified("typed", typed(tables, equations, "J k b c p q d G"), logs).model.parameters

    def smooth(signal: Array, order: int, width: int = 61) -> Array:
        return savgol_filter(signal.astype(float), width, 3, order, 0.005)[width:-width]

    rows = []
    for log in logs:
        al, turn, bend = (smooth(np.unwrap(log["al"]), order) for order in range(3))
        speed, coupling = smooth(log["th"], 1), bend * np.cos(al) - turn**2 * np.sin(al)
        rows.append(
            [smooth(log["th"], 2), coupling, speed, np.sign(speed), smooth(log["u"].clip(-255, 255), 0)]
        )
    *terms, target = np.hstack(rows)
    plain = np.linalg.lstsq(np.transpose(terms), target)[0]
    ours, theirs = (
        np.std(values @ np.array(terms) - target) / target.std()
        for values in ([found[name] for name in "Jkbc"], plain)
    )
    return [
        "What is left of the input, smoothed over 0.3 s",
        "",
        f"{ours:.0%}; by least squares {theirs:.0%}",
    ]


def crane() -> Cells:
    states = joint("x", (-0.55, 0.55), 0.8, column="sled") | joint("th", (-0.6, 0.6), 4, column="pend")
    tables = {"states": states, "inputs": {"u": {"column": "in", "limits": (-12, 12)}}}
    equations = ["der(dx) = a*dx + b*u - c*sign(dx)", "der(dth) = -k*sin(th) - d*dth + p*cos(th)*der(dx)"]
    prbs, *others = (
        [rig_log(f"{run}_{part}.mat") for part in ("in", "sled", "pend")]
        for run in ("prbs", "pulse", "sine", "bang")
    )
    return compare(tables, typed(tables, equations, "a b c k d p"), [prbs, *others[:2]], others[2:], 50, 100)


def aeroshield() -> Cells:
    tables = {
        "data": {"period": 0.01},
        "states": joint("y", (0, 1.5), 6, equilibrium=0.5),
        "inputs": {"u": {"limits": (0, 3.7)}},
        "deployment": {"period": 0.01, "jitter": 0, "observer": True},
    }
    hidden = {"range": (0.5, 2.6), "measured": False, "equilibrium": "solve"}
    equations = ["der(dy) = -a*sin(y) - b*dy + k*n**2 + c", "tau*der(n) = u - n"]
    given = typed(tables, equations, "a b k c tau", n=hidden)
    return compare(tables, given, rig_log("ident_data.txt"), rig_log("val_data.txt"), 50, 100)


def bicopter() -> Cells:
    th, u = np.loadtxt(rig_log("pid1.csv"), delimiter=",", usecols=(0, 4), encoding="utf-8-sig").T
    tables = {
        "data": {"period": 0.01},
        "states": joint("th", (-35, 35), 100),
        "inputs": {"u": {"limits": (-50, 50)}},
        "deployment": {"period": 0.01, "jitter": 0, "observer": True},
    }
    given = tables | {
        "model": {"library": ["1", "u", "sign(dth)"]},
        "inputs": {"u": {"limits": (-50, 50), "lag": "fit"}},
    }
    fitted, unseen = ({"th": th[rows], "u": u[rows]} for rows in (slice(8000), slice(8000, 11900)))
    return compare(tables, given, fitted, unseen, 50, 50)


def rigs(names: Sequence[str]) -> None:
    known = {rig.__name__: rig for rig in (silverbox, emps, levitator, furuta, crane, aeroshield, bicopter)}
    header("Rig", "Figure", "Found terms", "Typed terms")
    for name in names or known:
        row(f"`{name}`", *known[name]())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sindy, volumes, scaling, rigs)}
    part, *arguments = sys.argv[1:] or [""]
    if part not in parts:
        sys.exit(__doc__)
    parts[part](arguments)
