"""Results whose controller has memory. Their certificates are made up: exports do not prove anything."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import onnxruntime
from observed_results import COUNT, pendulum, unproved
from small_designs import linear_design, typed

from ddneural.export.folder.files import export_files
from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate, Core, Witness
from ddneural.proof.filtering.part import Barrier
from ddneural.result import Result
from ddneural.system.memory import Law
from ddneural.system.own_law import OwnLaw
from ddneural.system.terms import parse_term


def with_law(tables, law, **changes):
    """`changes` holds further keys of signals, by name."""
    result = unproved(tables)
    tables = tables | {
        kind: {name: entry | changes.get(name, {}) for name, entry in tables[kind].items()}
        for kind in ("states", "inputs")
    }
    problem, n = parse_problem(tables), len(tables["states"])
    design = replace(result.design, problem=problem, law=law)
    level = float(design.lyapunov(design.centre + 0.2 * np.diff(problem.ranges).ravel()))
    core = Core(level / 100, np.eye(n), np.eye(n), np.ones(0), 0.1, 0.1, 0.1)
    witness = Witness(level, level, 0.5, np.eye(n), (), core, None, estimate_level=level)
    return replace(result, problem=problem, design=design, certificate=Certificate(problem.scope, witness))


def pid(**changes):
    """Of the upright pendulum, with an observer, a slew and back-calculation."""
    names = ("theta", "omega", "total", "theta_set_point", "u")
    command = "(-8*(theta - theta_set_point) - 1.2*omega + total + 2*sin(theta))"
    total = f"total + 0.1*(theta_set_point - theta) + 0.05*(u - {command})"
    terms = [(parse_term(text, names),) for text in (command, total)]
    law = OwnLaw(names[:2], ("u",), ("theta_set_point",), ("total",), *terms)
    theta, u = {"set_points": (2.9, 3.4)} | changes.get("theta", {}), {"slew": 40} | changes.get("u", {})
    return with_law(pendulum(**changes.get("deployment", {})), law, theta=theta, u=u)


@dataclass(frozen=True, eq=False)
class Scheduled(Law):
    """Every operation of the algebra: gains from a table by a clock, and a dense and a sparse filter."""

    table = np.random.default_rng(0).normal(size=(150, 5))
    dense = np.random.default_rng(1).normal(size=(6, 10)) / 8
    memory_size = 7

    def update(self, algebra, given, limit):
        clock, filtered = given.memory[0], given.memory[1:]
        row = algebra.lookup(self.table, clock)
        command = algebra.total(row[:4] * given.obs) + row[-1] + algebra.apply("sign", given.obs[1])
        actions = limit(algebra.stack([command]) + algebra.matmul(np.eye(6)[:1], filtered))
        mixed = algebra.matmul(self.dense, algebra.join(filtered, given.obs * given.obs[0]))
        mixed = algebra.larger(algebra.apply("tanh", mixed), -algebra.column(np.full(6, 0.5)))
        return actions, algebra.join(algebra.stack([clock + algebra.number(1.0)]), mixed)

    def takes_over(self, algebra, obs, last_actions):
        return last_actions - algebra.matmul(np.array([[1.0, 0, 0, 0]]), obs), np.array([[-2.0, 3.0]])


@cache
def raw_pid():
    """With an encoder's counts, a driver's duty, and a delay of one period."""
    theta, u = {"scale": COUNT, "offset": 1.0, "column": 'angle, "raw"'}, {"scale": -4 / 255, "offset": 2.0}
    return pid(theta=theta, u=u, deployment={"delay": 0.01})


@cache
def walled_filter():
    """Of a mass that must keep x + v at or below 0.4."""
    problem, model = typed(
        "der(v) = u",
        states={"x": {"rate": "v"}, "v": {}},
        u={"limits": [-1, 1]},
        constraints={"wall": "x + v <= 0.4"},
        deployment={"period": 0.01, "jitter": 0, "filter": True},
    )
    design = linear_design(problem, model, [3.0, 3.0], [[1.0, 0.6], [0.0, 0.8]])
    margins = np.full(6, 0.01)
    witness = Witness(0.4, 0.4, 0.0, np.eye(2), parts=(Barrier(margins, margins, np.ones(2), np.ones(2)),))
    return Result(problem, model, design, Certificate(problem.scope, witness))


def written(result, folder):
    folder.mkdir(exist_ok=True)
    for name, content in export_files(result, uncertified=False).items():
        (folder / name).write_bytes(content)
    return folder


def onnx_call(path):
    """From vectors in the order of the file's inputs to its outputs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])

    def call(*arguments):
        ports = zip(session.get_inputs(), arguments, strict=True)
        answers = session.run(None, {port.name: np.float32([value]) for port, value in ports})
        return [answer[0].astype(float) for answer in answers]

    return call
