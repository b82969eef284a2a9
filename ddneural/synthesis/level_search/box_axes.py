"""Proposes the axes along which the prover cuts its boxes. They can change its work tenfold."""

from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.region import Region, round_frame
from ddneural.proof.sampling import SAMPLING
from ddneural.synthesis.lqr import scales
from ddneural.system.design import Design


def search_frames(design: Design, level: float) -> list[Array]:
    """Frames in which the region is round, turned to line up with where V'/V, or the input, changes most."""
    centre = design.centre
    states = Region(design, level, most_boxes=300).sample(2000, np.random.default_rng(0)).T
    offsets = states - centre[:, None]
    try:
        round_ = np.linalg.cholesky(offsets @ offsets.T / offsets.shape[1])
    except np.linalg.LinAlgError:
        return [round_frame(design)]

    def decay(points: Array) -> Array:
        value, gradient = design.lyapunov.with_gradient(SAMPLING, points)
        rate: Array = design.worst_rate(
            SAMPLING, points, gradient, design.controller.evaluate(SAMPLING, points)
        )
        return np.asarray(rate / value)

    def push(points: Array) -> Array:
        inputs: Array = (
            design.controller.deviation(SAMPLING, points) / scales(design.problem, design.model)[1][:, None]
        )
        return inputs

    def slopes(function: Callable[[Array], Array]) -> Array:
        steps = 1e-4 * round_.T[:, :, None]
        return np.stack([(function(states + step) - function(states - step)).ravel() for step in steps])

    with np.errstate(all="ignore"):
        decays = slopes(decay)
        fields = np.nan_to_num(slopes(push)), np.nan_to_num(decays / np.linalg.norm(decays, axis=0))
    return [round_ @ np.linalg.eigh(field @ field.T)[1] for field in fields]
