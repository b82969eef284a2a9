"""A bound on the states from the inner set's width along the feedback, however deeply the law saturates.

Strong feedback keeps a few combinations σ of the states small. The combinations η that no input moves then
follow σ and the forces through the zero dynamics, which such feedback needs to be stable.
"""

from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.linear_loop import LinearLoop, Signals
from ddneural.proof.final_error.motion import Motion, short_time
from ddneural.proof.final_error.remainders import enclosed_inverse
from ddneural.proof.final_error.responses import Form, joined, peak_gains
from ddneural.proof.matrices.balls import Ball


def following_states(linear: LinearLoop, signals: Signals, forces: Array, along: Array) -> Array:
    """On |x − x*| at late times, where |`directions` (x − x*)| ≤ `along`. σ is the first of those."""
    (n, m), (a, b), step = linear.gain.T.shape, linear.plant, linear.loop.timing.step
    unmoved = np.linalg.svd(b.middle / signals.states[:, None])[0][:, m:].T / signals.states
    if m >= n or not np.linalg.cond(rows := np.vstack([linear.directions[:m], unmoved])) < 1e12:
        return signals.states
    inverse, out = enclosed_inverse(rows), Ball.exactly(unmoved)
    from_feedback, from_rest = inverse[:, :m], inverse[:, m:]
    columns = out @ joined([a @ from_feedback, b, linear.columns], axis=1)
    sizes = np.concatenate([along[:m], signals.inputs, forces])[:, None]
    motion = Motion(out @ a @ from_rest, columns[:, :0], columns, sizes)
    rest, rest_sizes = Form({None: Ball.exactly(np.eye(n - m))}), out.size @ signals.states[:, None]
    states = rest.times(from_rest) + Form.within(sizes[:m]).times(from_feedback)
    if step:
        following = motion.stepped(rest, rest[:0], step)
    else:
        width = Fraction(short_time(motion.a.middle))
        following = motion.held(rest, rest[:0], width)
        states += motion.between(from_rest, width, rest_sizes, sizes[:0])
    return peak_gains(following, states, rest_sizes, np.ones(1))[:, 0]
