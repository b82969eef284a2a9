"""The exported controller in the programs that will run it: onnxruntime, CasADi and python-control."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.export.estimation import Estimation
from ddneural.problem import Problem
from ddneural.result import Result
from ddneural.sims.excitation import uniform
from ddneural.sims.integrate import Mask

_FIXED_STEPS = 20_000
_PROBES = 16


def onnx_controller(directory: str | Path, problem: Problem) -> Callable[[Array], Array]:
    """The folder's controller.onnx under onnxruntime, on one state a row."""
    probes = _probes(problem)
    run = _on_rows(_exported(directory, "controller.onnx"), {"obs": probes}, {"actions": len(problem.inputs)})
    return lambda states: run(states)[0]


def onnx_law(directory: str | Path, problem: Problem, memory_size: int) -> Callable[..., list[Array]]:
    """The controller.onnx of a loop with memory, on one loop a row.

    It takes (obs, last_actions, memory, set_points) to (actions, next_memory).
    """
    random = np.random.default_rng(0)
    asked = uniform(problem.set_points, _PROBES, random)
    asked[-1] = np.nan  # this must not reach the other rows
    memory = random.random((_PROBES, memory_size)) * (np.arange(_PROBES) % 2)[:, None]
    probes = _hand_over_probes(problem) | {"memory": memory, "set_points": asked}
    outputs = {"actions": len(problem.inputs), "next_memory": memory_size}
    return _on_rows(_exported(directory, "controller.onnx"), probes, outputs)


def onnx_filter(directory: str | Path, problem: Problem) -> Callable[[Array, Array, Array], Array]:
    """The folder's filter.onnx: (obs, proposed, last_actions) to actions, one loop a row."""
    probes, proposed = _hand_over_probes(problem), uniform(problem.limits, _PROBES, np.random.default_rng(2))
    proposed[-1] = np.nan  # this must not reach the other rows
    probes = {"obs": probes["obs"], "proposed": proposed, "last_actions": probes["last_actions"]}
    run = _on_rows(_exported(directory, "filter.onnx"), probes, {"actions": len(problem.inputs)})
    return lambda *arguments: run(*arguments)[0]


def onnx_certified_set(directory: str | Path, problem: Problem) -> Callable[..., Mask]:
    """The folder's certified_set.onnx, on one state a row; with memory, on the last actions too."""
    run = _on_rows(
        _exported(directory, "certified_set.onnx"), _hand_over_probes(problem), {"inside": 1}, False
    )
    return lambda states, last=None: run(states, states if last is None else last)[0][:, 0] > 0


def _hand_over_probes(problem: Problem) -> dict[str, Array]:
    limits = np.nan_to_num(problem.limits, posinf=1.0, neginf=-1.0)
    return {"obs": _probes(problem), "last_actions": uniform(limits, _PROBES, np.random.default_rng(1))}


def _probes(problem: Problem) -> Array:
    spread = uniform(problem.ranges, _PROBES, np.random.default_rng(0))
    return problem.equilibrium + (spread - problem.equilibrium) * np.geomspace(1, 1e-3, _PROBES)[:, None]


def onnx_observer(directory: str | Path, estimation: Estimation) -> Callable[..., Sequence[Array]]:
    """The folder's observer.onnx: (sensors, last_actions, memory) to (obs, next_memory), one loop a row."""
    ranges, p = estimation.block_ranges, len(estimation.sensors)
    history = uniform(np.tile(ranges, (estimation.observer.warm_up + 1, 1)), 16, np.random.default_rng(0))
    history = np.pad(
        history, ((0, 0), (0, estimation.memory_size + len(ranges) - history.shape[1]))
    )  # a filter's state
    probes = dict(
        zip(("sensors", "last_actions", "memory"), np.hsplit(history, [p, len(ranges)]), strict=True)
    )
    outputs = {"obs": len(estimation.model.states), "next_memory": estimation.memory_size}
    return _on_rows(_exported(directory, "observer.onnx"), probes, outputs)


def _on_rows(
    path: Path, probes: dict[str, Array], outputs: dict[str, int], may_batch: bool = True
) -> Callable[..., list[Array]]:
    """The file takes one row a call. A copy with a free first dimension is used in its place if it proves to
    give the same answers on the `probes`. An argument for which the file has no port is left out.
    """
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4

    def load(content: bytes) -> Callable[..., list[Array]]:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        ports = {port.name for port in session.get_inputs()}

        def run(*arguments: Array) -> list[Array]:
            given = zip(probes, arguments, strict=True)
            feed = {name: rows.astype(np.float32) for name, rows in given if name in ports}
            return [answer.astype(float) for answer in session.run(list(outputs), feed)]

        return run

    def row_by_row(*arguments: Array) -> list[Array]:
        answers = [single(*(row[None] for row in rows)) for rows in zip(*arguments, strict=True)]
        return [
            np.reshape([one[k] for one in answers], (-1, size)) for k, size in enumerate(outputs.values())
        ]

    try:
        single = load(path.read_bytes())
        expected = np.hstack(row_by_row(*probes.values()))
    except Exception as error:  # onnxruntime's errors share no other base
        raise InputError(f"{path}: onnxruntime cannot run it on this problem: {error}") from error
    if not may_batch:  # it reduces over all rows, which probes with one answer would not show
        return row_by_row
    try:
        batched = load(_for_many_rows(path.read_bytes()))
        found = np.hstack(batched(*probes.values()))
        tolerance = 1e-4 * np.nan_to_num(np.abs(expected)).max(axis=0)
        same = np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True).all()
    except Exception:
        return row_by_row
    return batched if same else row_by_row


def _for_many_rows(content: bytes) -> bytes:
    """A copy whose reductions keep to their row, and whose constants are repeated where they are joined."""
    import onnx
    from onnx.helper import make_attribute, make_node

    model = onnx.load_from_string(content)
    graph, first = model.graph, model.graph.input[0].name
    del graph.value_info[:]
    for port in (*graph.input, *graph.output):
        port.type.tensor_type.shape.dim[0].dim_param = "rows"
    nodes = [
        make_node("ReduceMax", [first], ["rows/one"], axes=[1]),
        make_node("Shape", ["rows/one"], ["rows/shape"]),
    ]
    for k, node in enumerate(graph.node):
        if node.op_type in ("ReduceMin", "ReduceMax") and not any(a.name == "axes" for a in node.attribute):
            node.attribute.append(make_attribute("axes", [1]))
        for i, name in enumerate(node.input if node.op_type == "Concat" else ()):
            node.input[i] = f"rows/{k}/{i}"
            nodes.append(make_node("Expand", [name, "rows/shape"], [node.input[i]]))
        nodes.append(node)
    changed = onnx.helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer)
    copy = onnx.helper.make_model(changed, opset_imports=model.opset_import, ir_version=model.ir_version)
    return bytes(copy.SerializeToString())


def casadi_response(directory: str | Path, start: ArrayLike, time: ArrayLike) -> Array:
    """The states at `time`, from controller.casadi and model.casadi in CVODES, in continuous time.

    A discrete-time model takes one step from each instant to the next. CVODES cannot follow friction that
    sticks, so a model with sign() is integrated in fixed steps.

    Args:
        directory: A result's folder.
        start: The first state, of shape (states,), in the problem's order and units.
        time: Increasing instants in seconds, of shape (times,). The loop starts at the first. The answer
            has shape (times, states).
    """
    import casadi

    from ddneural.export.folder.casadi_format import NOT_PLAIN, is_plain_sx

    def load(name: str) -> Any:
        path = _exported(directory, f"{name}.casadi")
        if not is_plain_sx(content := path.read_bytes()):
            raise InputError(f"{path} {NOT_PLAIN}")
        return casadi.StringDeserializer(content.decode()).unpack()

    try:
        controller, model = load("controller"), load("model")
    except RuntimeError as error:
        raise InputError(f"{directory}: CasADi cannot load the saved functions: {error}") from error
    first, instants = _start_and_time(start, time, controller.size1_in(0))
    state = casadi.MX.sym("x", len(first))
    if model.name_out(0) == "xnext":
        step = casadi.Function("step", [state], [model(state, controller(state))])
        return np.vstack([first, np.array(step.mapaccum(len(instants) - 1)(first)).T])
    loop = {"x": state, "ode": model(state, controller(state))}
    method, options = "cvodes", {"reltol": 1e-9, "abstol": 1e-12, "max_num_steps": 100_000}
    if casadi.OP_SIGN in map(model.instruction_id, range(model.n_instructions())):
        method, options = "rk", {"number_of_finite_elements": _FIXED_STEPS}
    integrator = casadi.integrator("loop", method, loop, instants[0], instants, options)
    return np.array(integrator(x0=first)["xf"]).T


def control_response(result: Result, start: ArrayLike, time: ArrayLike) -> Any:
    """python-control's `TimeResponseData` of the controller joined to the model, in the model's own time.

    Its outputs are the states and then the inputs.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
        start: The first state, of shape (states,), in the problem's order and units.
        time: Increasing instants in seconds, of shape (times,). The loop starts at the first. For a
            discrete-time model they must be one step apart.
    """
    import control

    from ddneural.export.control_system import controller_system, model_system

    first, instants = _start_and_time(start, time, len(result.problem.states))
    controller, plant = controller_system(result), model_system(result)
    outputs = [*plant.output_labels, *controller.output_labels]
    loop = control.interconnect([plant, controller], inplist=[], outlist=outputs, outputs=outputs)
    if (step := result.model.step) is not None:
        if not np.allclose(np.diff(instants), step, rtol=1e-6, atol=0):
            raise InputError(f"the instants of time must be {step:g} s apart, which is the model's step")
        return control.input_output_response(loop, instants, 0, first)
    # Where friction sticks, the steps shrink in proportion to the tolerance.
    method, tolerance = ("RK23", 1e-3) if result.model.frictions else ("LSODA", 1e-8)
    options = {"rtol": tolerance, "atol": tolerance / 100 * np.ptp(result.problem.ranges, axis=1)}
    return control.input_output_response(
        loop, instants, 0, first, solve_ivp_method=method, solve_ivp_kwargs=options
    )


def _exported(directory: str | Path, name: str) -> Path:
    path = Path(directory) / name
    if not path.is_file():
        raise InputError(f"{path} is missing; a result without a proof is exported only with --uncertified")
    return path


def _start_and_time(start: ArrayLike, time: ArrayLike, size: int) -> tuple[Array, Array]:
    first, instants = np.asarray(start, dtype=float), np.asarray(time, dtype=float)
    if first.shape != (size,) or not np.isfinite(first).all():
        raise InputError(f"start must be {size} finite numbers, not {first}")
    if instants.ndim != 1 or len(instants) < 2 or not (np.diff(instants) > 0).all():
        raise InputError("time must hold two or more increasing instants")
    return first, instants
