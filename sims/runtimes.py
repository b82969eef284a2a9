"""The exported controller in the programs that will run it: onnxruntime, CasADi and python-control."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.result import Result
from ddneural.sims.excitation import uniform


def onnx_controller(directory: str | Path, problem: Problem) -> Callable[[Array], Array]:
    """The folder's controller.onnx under onnxruntime, on one state a row.

    The file takes one state a call. A copy with a free first dimension is used in its place
    if it proves to give the same answers.
    """
    import onnx
    import onnxruntime

    path = _exported(directory, "controller.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4

    def load(content: bytes) -> Callable[[Array], Array]:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        return lambda states: session.run(["actions"], {"obs": states.astype(np.float32)})[0].astype(float)

    def row_by_row(states: Array) -> Array:
        return np.vstack([single(state[None]) for state in states])

    spread = uniform(problem.ranges, 16, np.random.default_rng(0))
    probes = problem.equilibrium + (spread - problem.equilibrium) * np.geomspace(1, 1e-3, 16)[:, None]
    try:
        single = load(path.read_bytes())
        expected = row_by_row(probes).reshape(len(probes), len(problem.inputs))
    except Exception as error:  # onnxruntime's errors share no other base
        raise InputError(f"{path}: onnxruntime cannot run it on this problem: {error}") from error
    model = onnx.load_from_string(path.read_bytes())
    del model.graph.value_info[:]
    for port in (*model.graph.input, *model.graph.output):
        port.type.tensor_type.shape.dim[0].dim_param = "rows"
    try:
        batched = load(model.SerializeToString())
        same = (np.abs(batched(probes) - expected) <= 1e-4 * np.abs(expected).max(axis=0)).all()
    except Exception:
        return row_by_row
    return batched if same else row_by_row


def casadi_response(directory: str | Path, start: ArrayLike, time: ArrayLike) -> Array:
    """The states at `time`, from controller.casadi and model.casadi in CVODES, in continuous time.

    A discrete-time model takes one step from each instant to the next.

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
    options = {"reltol": 1e-9, "abstol": 1e-12, "max_num_steps": 100_000}
    integrator = casadi.integrator("loop", "cvodes", loop, instants[0], instants, options)
    return np.array(integrator(x0=first)["xf"]).T


def control_response(result: Result, start: ArrayLike, time: ArrayLike) -> Any:
    """python-control's `TimeResponseData` of the controller joined to the model, in the model's own time.

    Its outputs are the states and then the inputs.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
        start: The first state, of shape (states,), in the problem's order and units.
        time: Increasing instants in seconds, of shape (times,). The loop starts at the first.
    """
    import control

    from ddneural.export.control_system import controller_system, model_system

    first, instants = _start_and_time(start, time, len(result.problem.states))
    controller, plant = controller_system(result), model_system(result)
    outputs = [*plant.output_labels, *controller.output_labels]
    loop = control.interconnect([plant, controller], inplist=[], outlist=outputs, outputs=outputs)
    if result.model.step is not None:
        return control.input_output_response(loop, instants, 0, first)
    options = {"rtol": 1e-8, "atol": 1e-10 * np.ptp(result.problem.ranges, axis=1)}
    return control.input_output_response(
        loop, instants, 0, first, solve_ivp_method="LSODA", solve_ivp_kwargs=options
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
