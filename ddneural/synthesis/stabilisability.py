"""Whether the model shows that the inputs can reach every mode that does not die out by itself."""

from collections.abc import Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.synthesis import lqr
from ddneural.system.equations import undefined_power
from ddneural.system.model import Model

_STANDARD_ERRORS = 5.0
_CLEAR_SHARE = 0.01  # of the strongest effect that an input surely has


def obstacle(problem: Problem, model: Model) -> str | None:
    """Why no controller can be trusted to stabilise this plant, or None.

    Hautus' test, with the fitting error as its tolerance: a fit never gives an exact zero, and a proof
    that leant on what is only noise would be true of the model and false of the machine.
    """
    (x, u), n = lqr.scales(problem, model), len(model.states)
    units = np.concatenate([x, u]) / x[:, None]
    system = np.hstack(lqr.linearise(model)) * units
    if not np.isfinite(system).all():
        return undefined_power(model) or (
            "a term has a kink or a pole at the equilibrium, or its slope overflows, so the plant has no "
            "linearisation there; replace abs(v) by a smooth term such as sqrt(v**2 + 0.01), or move the "
            "equilibrium"
        )
    error = np.full_like(system, 1e-10 * np.abs(system).max())
    if model.coefficient_error is not None:
        error += np.sqrt(model.coefficient_error**2 @ np.nan_to_num(lqr.term_slopes(model)) ** 2) * units
    # The rows of a mechanism err together, which the tolerance cannot see: a clear effect is never doubted.
    authority = np.abs(system[:, n:])[np.abs(system[:, n:]) > _STANDARD_ERRORS * error[:, n:]]
    clear = _CLEAR_SHARE * authority.max() if len(authority) else np.inf
    for fitted, reach in _poles(system[:, :n], error[:, :n]):
        pole = fitted
        for _ in range(5):
            pole = complex(max(pole.real, 0.0), pole.imag)
            if abs(pole - fitted) > reach:  # no plant that the logs allow has this mode
                break
            left, sizes, right = np.linalg.svd(system - pole * np.eye(*system.shape))
            mode = left[:, -1]
            # Any of the last m + 1 right vectors could have come out as the smallest.
            doubt = np.sqrt(np.abs(mode) ** 2 @ error**2 @ (np.abs(right[n - 1 :]) ** 2).sum(axis=0))
            if sizes[-1] <= min(_STANDARD_ERRORS * doubt, clear):
                names = [name for name, part in zip(model.states, np.abs(mode), strict=True) if part > 0.2]
                return _why_unreachable(
                    model, ", ".join(names or [model.states[np.abs(mode).argmax()]]), pole.real
                )
            pole = mode.conj() @ system[:, :n] @ mode
    return None


def _why_unreachable(model: Model, states: str, growth: float) -> str:
    mode = f"a mode in {states} does not decay"
    if model.step is None:
        mode += f" (real part {growth:.3g} 1/s)"
    if model.equation_rows:
        return (
            f"the plant is not stabilisable: {mode}, and by the equations no input acts on it at the "
            "equilibrium; check them for a missing term, add an input that moves it, or move the equilibrium"
        )
    return (
        f"the plant is not stabilisable as far as the logs can tell: {mode}, and the inputs' effect on it is "
        "within the error of the fit; check the library for a missing term, or log a run in which the inputs "
        "move that mode"
    )


def _poles(matrix: Array, error: Array) -> Iterator[tuple[complex, float]]:
    """The eigenvalues, each with how far the entries' errors can move it."""
    from scipy.linalg import eig

    poles, lefts, rights = eig(matrix, left=True)
    for pole, left, right in zip(poles, lefts.T, rights.T, strict=True):
        spread = np.sqrt(np.abs(left) ** 2 @ error**2 @ np.abs(right) ** 2)
        yield pole, _STANDARD_ERRORS * spread / max(abs(left.conj() @ right), 1e-15)
