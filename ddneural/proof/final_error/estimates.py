"""An observer as part of the linear loop: what it gives, and the float32 error of that in a small set."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.final_error.remainders import box_about
from ddneural.proof.final_error.responses import SLACK, Form, peak_gains
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.observer.observer_error import CLIP_ROUNDING, product_rounding
from ddneural.system.model import Model
from ddneural.system.observer import Observer

_UNBOUNDED = np.array([[-np.inf, np.inf]])


class Estimated(NamedTuple):
    """The estimate, the filter's next state, and its gap from the window's estimate."""

    seen: Form
    filtered: Form
    gaps: Form


class Window:
    """The estimate is linear in the history. It has one error, of float32."""

    filter_size = 0

    def __init__(self, model: Model, observer: Observer) -> None:
        self._model, self._observer = model, observer
        self._rest = observer.resting(model.state_equilibrium, model.input_equilibrium)

    def first_sizes(self, states: Array, inputs: Array) -> Array:
        """Bounds on the filter's state that hold at all times. The loop ends within these sizes."""
        return np.zeros(0)

    def passing(self, gaps: Array) -> NDArray[np.bool_]:
        """The gaps that their clip leaves as they are, if they are within these sizes."""
        return np.zeros(0, bool)

    def clipped(self, passing: NDArray[np.bool_]) -> Array:
        """Sizes of the errors that stand for the other gaps."""
        return np.zeros(len(self._model.states))

    def rounding(self, states: Array, inputs: Array, filtered: Array) -> Array:
        """Sizes of the errors of float32, where the signals are within these."""
        return self._rounded(self._observer.gain, states, inputs, np.zeros(0), self._model.state_equilibrium)

    def estimated(
        self, history: Form, filtered: Form, errors: Array, passing: NDArray[np.bool_]
    ) -> Estimated:
        return Estimated(history.times(self._observer.gain) + Form.within(errors), filtered, filtered)

    def _sizes(self, states: Array, inputs: Array) -> Array:
        """Of the history's offsets."""
        return self._observer.resting((states + self._model.bounds.noise) * SLACK, inputs)

    def _rounded(self, matrix: Array, states: Array, inputs: Array, more: Array, centre: Array) -> Array:
        history = box_about(self._rest, self._sizes(states, inputs), _UNBOUNDED)
        return product_rounding(matrix, history, self._rest, more, centre)


class FilteredWindow(Window):
    """The errors are those of the estimate, the gaps and the filter's state, and then the clipped gaps."""

    def __init__(self, model: Model, observer: Observer) -> None:
        super().__init__(model, observer)
        assert observer.kalman is not None
        self._kalman, self.filter_size = observer.kalman, len(observer.widths)

    def first_sizes(self, states: Array, inputs: Array) -> Array:
        """The state starts at zero, and its arguments are clipped. So by induction it stays within any bound
        that the sums give back no larger. Raises `OverflowError` if they do not.
        """
        kalman, n = self._kalman, self.filter_size
        reach = np.full(len(self._rest), kalman.reach * CLIP_ROUNDING)
        bound = np.full(n, kalman.clamp / CLIP_ROUNDING)
        rounding = product_rounding(
            kalman.update, np.outer(reach, (-1.0, 1.0)), 0 * reach, bound, np.zeros(n)
        )
        state = Form({None: Ball.exactly(np.eye(n))})
        following = Form.joined([Form.within(reach[:, None]), state]).times(kalman.update)
        found = peak_gains(following + Form.within(rounding[:, None]), state, bound[:, None], np.ones(1))[
            :, 0
        ]
        # From then on the clip of its arguments must change nothing, even after their rounding.
        sizes = np.abs(self._rest) * (CLIP_ROUNDING - 1) + self._sizes(states, inputs) * CLIP_ROUNDING
        if not ((found <= bound).all() and (sizes <= kalman.reach).all()):
            raise OverflowError
        return found

    def passing(self, gaps: Array) -> NDArray[np.bool_]:
        return gaps * CLIP_ROUNDING <= self._kalman.widths

    def clipped(self, passing: NDArray[np.bool_]) -> Array:
        widths = np.where(passing, 0.0, self._observer.widths * CLIP_ROUNDING)
        return np.concatenate([np.zeros(3 * len(widths)), widths])

    def rounding(self, states: Array, inputs: Array, filtered: Array) -> Array:
        kalman, rounded = self._kalman, partial(self._rounded, states=states, inputs=inputs)
        widths, nothing = self._observer.widths * CLIP_ROUNDING, np.zeros(self.filter_size)
        estimate = rounded(self._observer.output, more=widths, centre=self._model.state_equilibrium)
        inner = (rounded(matrix, more=filtered, centre=nothing) for matrix in (kalman.gap, kalman.update))
        return np.concatenate([estimate, *inner, nothing])

    def estimated(
        self, history: Form, filtered: Form, errors: Array, passing: NDArray[np.bool_]
    ) -> Estimated:
        of_estimate, of_gaps, of_state, clipped = map(Form.within, np.split(errors, 4))
        following = Form.joined([history, filtered]).times(self._kalman.update) + of_state
        gaps = Form.joined([history, following]).times(self._kalman.gap) + of_gaps
        pull = gaps.times(np.diag(1.0 * passing)) + clipped
        return Estimated(
            Form.joined([history, pull]).times(self._observer.output) + of_estimate, following, gaps
        )


class Readings(Window):
    """No observer: the controller is given the newest reading of every state."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def rounding(self, states: Array, inputs: Array, filtered: Array) -> Array:
        return np.zeros(len(states))

    def estimated(
        self, history: Form, filtered: Form, errors: Array, passing: NDArray[np.bool_]
    ) -> Estimated:
        return Estimated(history[: len(errors)], filtered, filtered)


def window_of(model: Model) -> Window:
    if (observer := model.observer) is None:
        return Readings(model)
    return (Window if observer.kalman is None else FilteredWindow)(model, observer)
