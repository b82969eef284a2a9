"""States on the floors of V's valleys, where faults hide.

A large region is a thin, bent sheet. Its low levels then lie off the lines from its samples to its centre,
and fill too little of it to be drawn by chance.
"""

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.sampling import SAMPLING
from ddneural.system.design import Design

_STEPS = 3
_LEAST_DAMPING, _MOST_DAMPING = 0.05, 5.0
"""In units in which the region is about the unit ball. A state slides only along steeper slopes of V."""


@np.errstate(all="ignore")
def into_valleys(design: Design, states: Array, rng: np.random.Generator) -> Array:
    """Samples of the region, one a row, after a few of Levenberg's steps on the network whose square is V."""
    network, scaling, (count, n) = design.lyapunov.network, design.lyapunov.scaling, states.shape
    z, outputs = scaling.normalise(SAMPLING, states.T), np.eye(len(network.linear))[:, :, None]
    metric = np.linalg.inv(z @ z.T * (n + 2) / count + 1e-12 * np.eye(n))
    damping = _LEAST_DAMPING * (_MOST_DAMPING / _LEAST_DAMPING) ** rng.random((count, 1, 1)) * metric
    z = z * np.sqrt(rng.random(count))
    for _ in range(_STEPS):
        features, arguments = network.evaluate(SAMPLING, z)
        slopes = np.stack([network.pull_back(SAMPLING, arguments, output) for output in outputs]).T
        step = np.linalg.solve(slopes @ slopes.swapaxes(1, 2) + damping, slopes @ features.T[..., None])
        z = z - np.nan_to_num(step[..., 0].T)
    return np.asarray(np.clip(design.centre + z.T / scaling.gain, *design.problem.ranges.T))
