"""The real rigs, with their equations typed as their references give them."""

import tomllib
from pathlib import Path

import numpy as np

from ddneural.adapters.reading import read_logs
from ddneural.agreement import compare_with_logs
from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate
from ddneural.result import Result


def example(shared, name, **data):
    """A problem of examples/, and the paths of its logs."""
    tables = tomllib.loads((Path(__file__).parents[2] / f"examples/{name}.toml").read_text())
    logs = [next(shared.rglob(log)) for log in tables["data"].pop("logs")]
    return parse_problem(tables | {"data": tables["data"] | data}), logs


def log_faults(problem, found, logs):
    """What `verify --log` holds against the model that was found."""
    result = Result(problem, found.model, None, Certificate(problem.scope), fit=found.to_json())
    read = read_logs(problem, logs)
    return compare_with_logs(result, read.runs, read.recordings, read.files, read.warnings).faults


def qube(shared, **model):
    return {
        "data": {
            "logs": sorted(map(str, (shared / "rigs/qube").glob("*.csv"))),
            "time": "t",
            "window": (1, 20),
        },
        "states": {
            "theta": {"range": (-1.5, 1.5), "rate": "dtheta"},
            "alpha": {"range": (-0.6, 0.6), "rate": "dalpha"},
            "dtheta": {"range": (-15, 15), "measured": False},
            "dalpha": {"range": (-15, 15), "measured": False},
        },
        "inputs": {"u": {"column": "plant_input", "limits": (-10, 10)}},
        "model": {
            "equations": [
                "J*der(dtheta) + k*(der(dalpha)*cos(alpha) - dalpha**2*sin(alpha)) + b*dtheta"
                " + c*tanh(dtheta/0.1) + s*theta + u0 = u",
                "der(dalpha) + p*der(dtheta)*cos(alpha) - q*dtheta**2*sin(alpha)*cos(alpha) = G*sin(alpha)",
            ],
            **model,
        },
        "parameters": dict.fromkeys(["J", "k", "b", "c", "s", "u0", "p", "q", "G"], "fit"),
    }


QUBE = {"J": 0.056, "k": 0.022, "p": 1.05, "G": 124.8}


def double_pendulum(shared, **model):
    return {
        "data": {
            "logs": sorted(map(str, (shared / "rigs/dfki_double_pendulum").glob("*.csv"))),
            "time": "time",
        },
        "states": {
            "q1": {
                "column": "pos_meas1",
                "range": (np.pi - 0.8, np.pi + 0.8),
                "equilibrium": np.pi,
                "rate": "w1",
            },
            "q2": {"column": "pos_meas2", "range": (-1.2, 1.2), "rate": "w2"},
            "w1": {"column": "vel_meas1", "range": (-6, 6)},
            "w2": {"column": "vel_meas2", "range": (-10, 10)},
        },
        "inputs": {f"u{k}": {"column": f"tau_meas{k}", "limits": (-5, 5)} for k in (1, 2)},
        "model": {
            "equations": [
                "(A + 2*k*cos(q2))*der(w1) + (B + k*cos(q2))*der(w2) + c1*sign(w1)"
                " = u1 + k*sin(q2)*(2*w1*w2 + w2**2) - g1*sin(q1) - g2*sin(q1 + q2)",
                "(B + k*cos(q2))*der(w1) + C*der(w2) + c2*sign(w2) = u2 - k*sin(q2)*w1**2 - g2*sin(q1 + q2)",
            ],
            **model,
        },
        "parameters": dict.fromkeys(["A", "B", "C", "k", "g1", "g2", "c1", "c2"], "fit"),
    }


DOUBLE_PENDULUM = {"A": 0.102, "B": 0.049, "C": 0.052, "k": 0.0323, "g1": 2.11, "g2": 1.57}


def emps(shared, **model):
    return {
        "data": {"logs": [str(shared / "logs/hardware/emps/DATA_EMPS.mat")], "time": "t"},
        "states": {
            "q": {"column": "qm", "range": (0, 0.24), "equilibrium": 0.12, "rate": "v"},
            "v": {"range": (-0.13, 0.13), "measured": False},
        },
        "inputs": {"vir": {"limits": (-10, 10)}},
        "model": {"equations": ["M*der(v) + b*v + c*sign(v) + f = 35.15*vir"], **model},
        "parameters": dict.fromkeys("Mbcf", "fit"),
    }


EMPS = {"M": 95.11, "b": 203.5, "c": 20.39, "f": -3.16}


def tclab(shared, **model):
    ranges, rests = {1: (25, 60), 2: (22, 50)}, {1: 45, 2: 35}
    return {
        "data": {"logs": [str(shared / "rigs/tclab/data.txt")], "time": "Time (sec)"},
        "states": {
            **{f"H{k}": {"range": ranges[k], "measured": False, "equilibrium": "solve"} for k in (1, 2)},
            **{
                f"T{k}": {"column": f"Temperature {k} (degC)", "range": ranges[k], "equilibrium": rests[k]}
                for k in (1, 2)
            },
        },
        "inputs": {f"Q{k}": {"column": f"Heater {k} (%)", "limits": (0, 100)} for k in (1, 2)},
        "model": {
            "equations": [
                "der(H1) = a*(Ta - H1) + c*(H2 - H1) + b1*Q1",
                "der(H2) = a*(Ta - H2) + c*(H1 - H2) + b2*Q2",
                "tau*der(T1) = H1 - T1",
                "tau*der(T2) = H2 - T2",
            ],
            **model,
        },
        "parameters": dict.fromkeys(["a", "c", "b1", "b2", "tau", "Ta"], "fit"),
    }


def tclab_replay_error(shared, model):
    """The rms miss, in kelvin, from the first readings and the inputs alone."""
    table = np.loadtxt(shared / "rigs/tclab/data.txt", delimiter=",", skiprows=1)
    states = [np.tile(table[0, 3:5], 2)]
    for step, inputs in zip(np.diff(table[:, 0]), table[:, 1:3], strict=False):
        states.append(states[-1] + step * model(states[-1] + step / 2 * model(states[-1], inputs), inputs))
    return float(np.sqrt(np.mean((np.array(states)[:, 2:] - table[:, 3:5]) ** 2)))
