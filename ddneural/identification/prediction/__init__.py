"""Fit any dynamics by how they predict the logs. Unlike least squares, this stays right under feedback.

    found = refine(problem, samples, dynamics, guess)    # parameters, covariance, lag, states, prediction
    given = score(problem, samples, dynamics, values)    # the same, with the parameters held
    found.prediction.beats(given.prediction)             # on samples that the fit did not see

`dynamics(algebra, state, control, parameters)` gives the vector x'; all three are vectors of the algebra.
`samples` hold the inputs as logged: both functions apply the problem's lags themselves, and fit those that
say "fit". A state that is not measured may be NaN there; a finite value serves as a first guess.
Both give None where the logs have no clock or too few steps, or the dynamics are undefined on them.
"""

from ddneural.identification.prediction.casadi_dynamics import Dynamics
from ddneural.identification.prediction.excerpt import held_out_samples
from ddneural.identification.prediction.free_run import replayed
from ddneural.identification.prediction.held_out import Prediction
from ddneural.identification.prediction.refinement import Refinement, glance, refine, score

__all__ = [
    "Dynamics",
    "Prediction",
    "Refinement",
    "glance",
    "held_out_samples",
    "refine",
    "replayed",
    "score",
]
