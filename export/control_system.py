"""The controller, the observer and the model in python-control, with signals named as in the problem."""

import control
import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.export.control_law import NumpyExport, float64_control
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.export.symbolic import required_design
from ddneural.export.wrapping import Wrap
from ddneural.result import Result


def controller_system(result: Result, name: str = "controller") -> control.NonlinearIOSystem:
    """A static system from the states to the inputs. With no time base, it joins a plant of either kind.

    Args:
        result: A `Result`, as `synthesize` or `load` gives it. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    controller, wrap = required_design(result).controller, Wrap.of(result.problem, result.model)

    @np.errstate(all="ignore")
    def output(time: float, memory: Array, state: Array, parameters: object) -> Array:
        wrapped = wrap.apply(NUMPY, NUMPY.column(state), np.floor)
        return np.ravel(float64_control(NumpyExport(), controller, wrapped))

    states, inputs = signal_labels(result)
    return control.NonlinearIOSystem(None, output, inputs=states, outputs=inputs, name=name, dt=None)


def observer_system(result: Result, name: str = "observer") -> control.NonlinearIOSystem:
    """A discrete system at the loop's period, from the measured states and the inputs to `STATE_estimate`.

    Its state is the previous update's input and then the memory, so its output does not depend on the
    present input.

    Args:
        result: A `Result` with an observer. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    estimation = Estimation.of(result.problem, result.model)
    exact, p, m = ExactObserver(estimation), len(estimation.sensors), len(result.model.inputs)

    def step(kept: Array, signals: Array) -> tuple[Array, Array]:
        return exact(signals[None, :p], kept[None, :m], kept[None, m:])

    def update(time: float, kept: Array, signals: Array, parameters: object) -> Array:
        return np.concatenate([signals[p:], step(kept, signals)[1][0]])

    def output(time: float, kept: Array, signals: Array, parameters: object) -> Array:
        return np.ravel(step(kept, signals)[0])

    states, inputs = signal_labels(result)
    assert result.problem.deployment is not None
    return control.NonlinearIOSystem(
        update,
        output,
        states=m + estimation.memory_size,
        inputs=[*(states[i] for i in estimation.observer.measured), *inputs],
        outputs=[f"{label}_estimate" for label in states],
        name=name,
        dt=result.problem.deployment.period,
    )


def model_system(result: Result, name: str = "plant") -> control.NonlinearIOSystem:
    """The model, in continuous or discrete time, with its whole state as the output.

    Args:
        result: A `Result`, as `synthesize` or `load` gives it. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    model, wrap = result.model, Wrap.of_plant(result.problem, result.model)

    def update(time: float, state: Array, applied: Array, parameters: object) -> Array:
        wrapped = wrap.apply(NUMPY, NUMPY.column(state), np.floor)
        return np.ravel(model.update(NUMPY, wrapped, NUMPY.column(applied)))

    states, inputs = signal_labels(result)
    return control.NonlinearIOSystem(
        update, None, states=states, inputs=inputs, outputs=states, name=name, dt=model.step or 0
    )


def signal_labels(result: Result) -> tuple[list[str], list[str]]:
    """The names of the states and of the inputs as python-control takes them.

    It reads dots, brackets and signs in a name as syntax, so anything but a letter or digit becomes "_".

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
    """
    labels: list[str] = []
    for name in (*result.model.states, *result.model.inputs):
        label = "".join(character if character.isalnum() else "_" for character in name)
        while label in labels:
            label += "_"
        labels.append(label)
    count = len(result.model.states)
    return labels[:count], labels[count:]
