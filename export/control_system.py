"""The controller, the observer and the model in python-control, with signals named as in the problem."""

from collections.abc import Callable, Sequence

import control
import numpy as np

from ddneural.algebra import Array
from ddneural.export.algebra import NUMPY_EXPORT
from ddneural.export.functions.model import ModelFunction
from ddneural.export.functions.observer import ObserverFunction
from ddneural.export.functions.safety_filter import FilterFunction
from ddneural.export.interface import Float64Function, Port
from ddneural.export.ports import controller_of
from ddneural.result import Result


def controller_system(result: Result, name: str = "controller") -> control.NonlinearIOSystem:
    """A static system from the states to the inputs. With no time base, it joins a plant of either kind.

    A controller with memory is discrete instead, at the loop's period. It also takes `STATE_set_point`, and
    its state is the previous update's input and then the memory.

    Args:
        result: A `Result`, as `synthesize` or `load` gives it. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    return _system(controller_of(result), result, name)


def observer_system(result: Result, name: str = "observer") -> control.NonlinearIOSystem:
    """A discrete system at the loop's period, from the measured states and the inputs to `STATE_estimate`.

    Its state is the previous update's input and then the memory, so its output does not depend on the
    present input.

    Args:
        result: A `Result` with an observer. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    return _system(ObserverFunction(result), result, name)


def filter_system(result: Result, name: str = "filter") -> control.NonlinearIOSystem:
    """A discrete system at the loop's period, from the states and `INPUT_proposed` to the inputs.

    Its state is the previous update's input.

    Args:
        result: A `Result` with a safety filter. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    return _system(FilterFunction(result), result, name)


def model_system(result: Result, name: str = "plant") -> control.NonlinearIOSystem:
    """The model, in continuous or discrete time, with its whole state as the output.

    Args:
        result: A `Result`, as `synthesize` or `load` gives it. Signals are in its problem's order and units.
        name: The system's name in python-control.
    """
    function = ModelFunction(result)

    def update(time: float, state: Array, applied: Array, parameters: object) -> Array:
        return np.ravel(
            function.evaluate(NUMPY_EXPORT, NUMPY_EXPORT.column(state), NUMPY_EXPORT.column(applied))
        )

    states, inputs = signal_labels(result)
    return control.NonlinearIOSystem(
        update, None, states=states, inputs=inputs, outputs=states, name=name, dt=function.period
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


def _system(function: Float64Function, result: Result, name: str) -> control.NonlinearIOSystem:
    """Its state is the ports that are fed from the last update. One that it does not feed adds an input."""
    kept, answered = [port for port in function.inputs if port.previous], [p.name for p in function.outputs]
    taken = [port for port in function.inputs if not port.previous]
    taken += [Port(port.previous, port.signals) for port in kept if port.previous not in answered]
    shown = [port for port in function.outputs if port.signals]

    def gather(names: Sequence[str]) -> Callable[..., Array]:
        @np.errstate(all="ignore")
        def values(time: float, state: Array, signals: Array, parameters: object) -> Array:
            known = _split(state, kept) | _split(signals, taken)
            answers = function.evaluate(NUMPY_EXPORT, *(known[port.name] for port in function.inputs))
            known |= zip(answered, answers, strict=True)
            return np.concatenate([np.ravel(known[name]) for name in names])

        return values

    states, inputs = signal_labels(result)
    labels = dict(zip((*result.model.states, *result.model.inputs), (*states, *inputs), strict=True))
    return control.NonlinearIOSystem(
        gather([port.previous for port in kept]) if kept else None,
        gather([port.name for port in shown]),
        states=sum(port.size for port in kept) or None,
        inputs=[labels[signal] + port.suffix for port in taken for signal in port.signals],
        outputs=[labels[signal] + port.suffix for port in shown for signal in port.signals],
        name=name,
        dt=function.period,
    )


def _split(vector: Array, ports: Sequence[Port]) -> dict[str, Array]:
    parts = np.split(NUMPY_EXPORT.column(vector), np.cumsum([port.size for port in ports], dtype=int))
    return {port.name: part for port, part in zip(ports, parts[:-1], strict=True)}
