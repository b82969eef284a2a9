"""The proved final error over the linearised loop's exact worst case, and the cost near rest over LQG's.

Run with: python benchmarks/final_error.py [CASE ...] [--keep DIR]
A result that is already in the folder given by --keep is measured again, and not made anew.
"""

import argparse
import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from loops import ROOT, cart_pole_with_encoders, rig, states, timed
from reporting import figure, header, no_proof, row, spread

import ddneural
from ddneural.synthesis import lqr
from ddneural.system.design import Design

sys.path.append(str(ROOT / "tests" / "support"))
from linearised_loops import best_lqg, impulse_responses, simulate, white_figures, worst_case, worst_errors

TIME_CONSTANTS = 25  # of LQR's slowest mode; a Kalman filter's is longer


def with_encoders(problem: dict, **noise: float) -> dict:
    for name, state in problem["states"].items():
        state |= {"noise": noise[name]} if name in noise else {"measured": False}
    return problem


def balancing_robot() -> dict:
    equations = [
        "2.9*der(v) + 0.4*cos(th)*der(w) - 0.4*sin(th)*w**2 + 0.4*v = u/0.08",
        "0.4*cos(th)*der(v) + 0.11*der(w) = 3.924*sin(th) - u",
    ]
    problem = {
        "states": states({"p": "v", "th": "w"}, p=1, th=0.8, v=3, w=6),
        "inputs": {"u": {"limits": (-3, 3)}},
        "model": {"equations": equations},
    }
    return timed(with_encoders(problem, p=0.00025, th=0.00025), 100, 1, observer=True)


def slight_jitter() -> dict:
    problem = {
        "states": states({"th": "w"}, th=0.8, w=4),
        "inputs": {"u": {"limits": (-12, 12)}},
        "model": {"equations": ["m*der(w) = 10*sin(th) - 0.1*w + u"]},
        "parameters": {"m": (0.95, 1.05)},
        "deployment": {"period": 0.02, "delay": 0.01, "jitter": 0.0002, "observer": True},
    }
    return with_encoders(problem, th=0.0005)


def demo_pendulum() -> dict:
    """The demo's plant, with an encoder of 4,096 counts and a disturbance."""
    problem = {
        "states": states({"th": "w"}, th=3.14, w=2),
        "inputs": {"u": {"limits": (-20, 20)}},
        "model": {"equations": ["der(w) = 4.905*sin(th) - 0.025*w + 2.5*u"], "disturbances": [0.1]},
    }
    return timed(with_encoders(problem, th=math.pi / 4096), 200, observer=True)


def turning_motor() -> dict:
    return {
        "states": {"v": {"range": (5, 15), "equilibrium": 10}},
        "inputs": {"u": {"limits": (0, 3)}},
        "model": {"equations": ["der(v) = u - 0.1*v - 0.8*sign(v)"]},
    }


CASES = {
    "turning-motor": turning_motor,
    "demo-pendulum": demo_pendulum,
    "slight-jitter": slight_jitter,
    "dfki-pendulum": lambda: rig("dfki_pendulum")[0],
    "balancing-robot": balancing_robot,
    "cart-pole-encoders": cart_pole_with_encoders,
}


def worst_plant(design: Design, updates: int) -> tuple[Design, np.ndarray]:
    """With each generator of the model set in turn at the end that is worse for the first state."""
    responses = impulse_responses(design, updates)
    for each in design.model.bounds.spreads:
        ends = (design.model.coefficients + sign * each.directions @ each.weights for sign in (-1, 1))
        trials = [replace(design, model=replace(design.model, coefficients=end)) for end in ends]
        pairs = [(trial, impulse_responses(trial, updates)) for trial in trials]
        design, responses = max(pairs, key=lambda pair: worst_case(pair[1])[0])
    return design, responses


def measure(name: str, result: ddneural.Result) -> list[str]:
    if not result.certificate.certified:
        return [no_proof(name, result.certificate.reason), *[""] * 5]
    design, model, witness = result.design, result.model, result.certificate.witness
    proved = np.concatenate([witness.final_error, witness.final_input_error])
    first = f"{model.states[0]} ±{figure(proved[0], 2)}"
    if (period := result.problem.period) is None:
        return [first, *[""] * 5]
    updates = math.ceil(TIME_CONSTANTS / lqr.continuous_decay(result.problem, model) / period)
    design, responses = worst_plant(design, updates)
    reached = np.abs(simulate(design, worst_errors(responses))).max(axis=(0, 2))
    white = ["", ""]
    if not result.problem.deployment.jitter and not model.frictions:
        white = list(map(figure, np.array(white_figures(design, responses)) / best_lqg(design)))
    kalman = "no" if model.observer.kalman is None else "yes"
    return [first, spread(proved / worst_case(responses)), f"{(reached / proved).max():.0%}", kalman, *white]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    titles = "Final error", "Over the worst case", "Worst run", "Kalman filter", "Cost", "Input's change"
    header("Case", *titles)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names:
            if not (out := (options.keep or Path(scratch)) / name).exists():
                ddneural.synthesize(CASES[name](), out=out)
            row(f"`{name}`", *measure(name, ddneural.load(out)))


if __name__ == "__main__":
    main()
