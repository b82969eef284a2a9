"""Tries a folder's claim on the true plant, from certificate.json and the ONNX files alone."""

import itertools
import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from drawn_problems import Case, linear_gain

MOST_STEPS = 2500
CONVERGED = 1e-3  # of the ranges. Float32 and the error of a fit to exact logs stay far below that.
NOT_COVERED = 1e-4  # of the ranges: what float32 may add in a scope that leaves it out


def exported(path: Path, singly: bool = False):
    """The file on many rows: at once, or `singly` if it reduces over its first axis."""
    model = onnx.load(path)
    del model.graph.value_info[:]
    for port in (*model.graph.input, *model.graph.output):
        port.type.tensor_type.shape.dim[0].dim_param = "rows"
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    names = [port.name for port in session.get_inputs()]

    def run(**arguments):
        answers = session.run(None, {name: np.float32(arguments[name]) for name in names})
        return [answer.astype(float) for answer in answers]

    def one_by_one(**arguments):
        given = {name: arguments[name] for name in names}
        answers = [run(**{k: v[i : i + 1] for k, v in given.items()}) for i in range(len(given[names[0]]))]
        return [np.vstack(parts) for parts in zip(*answers, strict=True)]

    def says_yes(**arguments):
        return one_by_one(**arguments)[0][:, 0] > 0 if len(arguments["obs"]) else np.zeros(0, bool)

    chosen = says_yes if singly else one_by_one if "last_actions" in names and "obs" in names else run
    chosen.widths = {port.name: port.shape[1] for port in session.get_inputs()}
    return chosen


class RobotLoop:
    """The loop of docs/robot.md. Until it engages, the controller runs on the true state.

    `requests` are the set points or, for a filter, the proposals.
    """

    def __init__(self, folder: Path, claims: dict, count: int) -> None:
        filtered = (folder / "filter.onnx").exists()
        self.claims, self.control = (
            claims,
            exported(folder / ("filter.onnx" if filtered else "controller.onnx")),
        )
        self.inside = exported(folder / "certified_set.onnx", singly=True)
        self.engaged = np.full(count, "sensors" not in claims)
        self.memory, self.requests = np.zeros((count, self.control.widths.get("memory", 0))), None
        self.actions, self.largest_change = None, 0.0
        if "sensors" in claims:
            self.observer, self.warm = exported(folder / "observer.onnx"), np.zeros(count)
            self.history = np.zeros((count, self.observer.widths["memory"]))

    def __call__(self, readings, states, last, in_range):
        seen = self.estimate(readings, states, last, in_range) if "sensors" in self.claims else readings
        asked = dict.fromkeys(("set_points", "proposed"), self.requests)
        self.actions, *others = self.control(obs=seen, last_actions=last, memory=self.memory, **asked)
        if self.memory.size:
            self.memory = others[-1]
            self.largest_change = np.abs(self.actions - last)[self.engaged].max(initial=0.0)
        return self.actions

    def estimate(self, readings, states, last, in_range):
        sensed = [self.claims["states"].index(name) for name in self.claims["sensors"]]
        estimate, self.history = self.observer(
            sensors=readings[:, sensed], last_actions=last, memory=self.history
        )
        self.warm = (self.warm + 1) * (np.isfinite(estimate).all(axis=1) & in_range)
        ready = (self.warm > self.claims["warm_up"]) & ~self.engaged
        self.engaged[ready] = self.inside(obs=estimate[ready], last_actions=last[ready])
        self.memory[ready & self.engaged] = 0.0
        return np.where(self.engaged[:, None], estimate, states)


def unsafe(case: Case, states: np.ndarray, leeway) -> str | None:
    """`leeway` is a share of the ranges, which is also the unit of the drawn constraints."""
    low, high = np.transpose([state["range"] for state in case.problem["states"].values()])
    if not (np.abs(states - (low + high) / 2) <= (high - low) * (0.5 + leeway)).all():
        return "left the ranges"
    for name, text in case.problem.get("constraints", {}).items():
        loose = f"{text} {'+' if '<=' in text else '-'} {4 * leeway!r}"
        if not eval(loose, {}, dict(zip(case.plant.rest, states.T, strict=True))).all():
            return f"broke the constraint {name}"
    return None


def motion(
    case: Case, loop, starts: np.ndarray, longest: float, random: np.random.Generator, bias=0.0, first=None
):
    """Yields the states. Errors sit at their bounds: constant in half of the runs, else as square waves.

    `bias` may be changed in place. The `first` inputs act until an update does.
    """
    plant, timing = case.plant, case.problem.get("deployment")
    period, count = timing["period"] if timing else plant.step or longest, len(starts)
    jitter, lag = timing.get("jitter", 0.0) if timing else 0.0, case.problem["inputs"]["u"].get("lag", 0.0)
    shape = (2, *starts.shape)
    signs, speeds = random.choice((-1, 1), shape), random.uniform(-3, 3, shape).clip(0) / plant.unit
    low, high = np.transpose([state["range"] for state in case.problem["states"].values()])
    states, time, pending = starts, 0.0, []
    last = felt = random.choice(plant.limits, (count, 1)) if first is None else first
    while True:
        noise, forces = signs * np.sign(np.cos(speeds * time)) * np.array([case.noise, case.forces])[:, None]
        in_range = ((low <= states) & (states <= high)).all(axis=1)
        if not (timing or plant.step):
            states = plant.move(
                states, lambda x, e=noise: loop(x + e, x, None, None) + bias, period, period, forces
            )
            time += period
            yield time, states
            continue
        if first is not None and not time and "sensors" not in loop.claims:
            noise = 0 * noise  # it is the first reading that was called inside
        last = loop(states + noise, states, last, in_range)
        late = max((timing["delay"] if timing else 0.0) + jitter * random.choice((-1, 1)), 0.0)
        pending.append((time + late + lag, last))
        end = time + period + jitter * random.choice((-1, 1))
        while time < end - 1e-9 * period:
            while pending and pending[0][0] <= time + 1e-9 * period:
                felt = pending.pop(0)[1]
            until = min(end, pending[0][0]) if pending else end
            states, time = plant.move(states, felt + bias, until - time, 0.05 * plant.unit, forces), until
            yield time, states


def step_length(case: Case, control, states: np.ndarray) -> float:
    """Short enough for the continuous loop's fastest mode at these states."""
    plant, steps = case.plant, np.diag([1e-3 * half for half in case.plant.half_ranges.values()])
    slopes = [plant.slope(x, control(x)) for step in (0 * steps[0], *steps) for x in [states + step]]
    jacobians = np.stack([(s - slopes[0]) / h for s, h in zip(slopes[1:], np.diag(steps), strict=True)], 2)
    return min(0.05 * plant.unit, 1.5 / np.abs(np.linalg.eigvals(jacobians)).max())


@np.errstate(all="ignore")
def breach(case: Case, folder: Path, runs: int = 200) -> str | None:
    """How a run of the true plant broke the claim, or None."""
    claims, random = json.loads((folder / "certificate.json").read_text()), np.random.default_rng(0)
    low, high = np.transpose(list(claims["ranges"].values()))
    rest = np.array([claims["equilibrium"][name] for name in claims["states"]])
    loop = RobotLoop(folder, claims, runs)
    trials = rest + (random.uniform(low, high, (10 * runs, len(low))) - rest) * random.uniform(
        0, 1.5, (10 * runs, 1)
    ).clip(max=1)
    inside = trials[loop.inside(obs=trials)]
    if not len(inside):
        return None if claims.get("estimate_level") == 0 else "certified_set.onnx calls no state inside"
    furthest = np.argsort(-np.abs((inside - rest) / (high - low)).max(axis=1))
    starts = np.resize(np.vstack([inside[furthest[: runs // 4]], inside]), (runs, len(low)))
    longest = step_length(case, lambda x: loop.control(obs=x)[0], np.vstack([starts, rest]))
    share = NOT_COVERED * (claims["scope"] != "deployed")
    if "start" in case.features:
        corners = list(itertools.product(*(state["start"] for state in case.problem["states"].values())))
        starts[-len(corners) :] = corners
    final = np.array([(claims["final_error"] or {}).get(name, 0.0) for name in claims["states"]])
    final += (high - low) * share
    final += (
        (high - low)
        * CONVERGED
        * (not claims["inner_level"] or (case.log is not None and claims["scope"] == "nominal"))
    )

    distances = []
    for time, states in motion(case, loop, starts, longest, random, case.biases(runs, random)):
        if fault := unsafe(case, states[loop.engaged], share):
            return f"a run {fault} after {time:.3g} s"
        distances.append((np.abs(states - rest) / final).max(axis=1) * loop.engaged)
        if len(distances) >= MOST_STEPS or (time > 8 * case.plant.unit and np.max(distances[-200:]) < 1):
            break
    # A run that is still on its way shows nothing.
    earlier, last = (part.max(axis=0) for part in np.array_split(np.array(distances), 4)[2:])
    if (worst := np.max(last * (last > 0.99 * earlier))) > 1:
        return f"a run stayed {worst:.3g} times as far from the equilibrium as the final error"
    return None


@np.errstate(all="ignore")
def lqr_holds(case: Case) -> bool:
    """Whether clipped LQR, on the true model and every state, keeps runs from near the rest in the ranges."""
    plant, random, gain = case.plant, np.random.default_rng(0), linear_gain(case.plant)
    rest, half = (np.array(list(part.values())) for part in (plant.rest, plant.half_ranges))

    def law(readings, *_):
        return np.clip(plant.rest_input - (readings - rest) @ gain.T, *plant.limits)

    starts = rest + 0.05 * half * random.uniform(-1, 1, (20, len(half)))
    for time, states in motion(case, law, starts, step_length(case, law, starts), random):
        if not (np.abs(states - rest) <= half).all():
            return False
        if time > 6 * plant.unit:
            break
    return True
