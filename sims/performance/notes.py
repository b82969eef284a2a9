"""The sentences under a comparison's table."""

from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.closed_loop.loop import Loop, UpdateTimes
from ddneural.sims.closed_loop.loop_settings import ErrorBounds
from ddneural.sims.performance.near_rest import UsualErrors
from ddneural.sims.performance.recorder import BAND
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations


def loop_note(directory: str | Path | None, timing: UpdateTimes | None, loop: Loop) -> str:
    source = "The stored weights run" if directory is None else "controller.onnx runs under onnxruntime"
    if timing is None:
        return f"{source} in continuous time."
    jitter = f" ± {timing.jitter:g}" if timing.jitter else ""
    note = f"{source} every {timing.period:g}{jitter} s with a delay of {timing.delay:g}{jitter} s"
    if any(timing.lags):
        note += f" and input lags of {', '.join(f'{lag:g}' for lag in timing.lags)} s"
    if loop.held:
        return f"{note}."
    seconds = loop.updates * timing.period
    return f"{note} for the first {seconds:.3g} s, and then, to save time, continuously on the whole state."


def observer_notes(result: Result, directory: str | Path | None, held: int) -> list[str]:
    if (observer := result.model.observer) is None:
        return []
    sensors = ", ".join(result.model.states[i] for i in observer.measured)
    notes = [
        f"The loops read only {sensors}, in steps of twice the noise bound: the controller through "
        f"{'the stored observer' if directory is None else 'observer.onnx'}, and LQR through a Kalman "
        f"filter. The plant reaches each start in a warm-up of {observer.warm_up} updates."
    ]
    if held:
        notes.append(
            f"For {held} of the starts no warm-up within the ranges and limits was found. There the plant "
            "was held still and then let go, which no certificate covers."
        )
    return notes


def error_notes(bounds: ErrorBounds, system: Equations | Simulator) -> list[str]:
    own = system.longest_delay if isinstance(system, Simulator) else 0.0
    kinds = ["sensor noise"] * bool(bounds.noise.any()) + ["disturbance"] * bounds.disturbed
    notes = [f"The plant adds a delay of its own, of up to {own:g} s."] * bool(own)
    return notes + [f"Both controllers meet the same {' and '.join(kinds)}, within the bounds."] * bool(kinds)


def rest_notes(result: Result, offset: Array) -> list[str]:
    names = result.model.states
    offsets = [f"{name} by {value:.2g}" for name, value in zip(names, offset, strict=True) if value]
    return [f"Started at the equilibrium, the loop ends beside it: {', '.join(offsets)}."] if offsets else []


def band_text(shares: Array, offset: bool) -> str:
    if np.allclose(shares, BAND):
        return f"{BAND:.0%}"
    cause = "the controller's offset and any errors" if offset else "the errors"
    return f"up to {shares.max():.1%} (widened for {cause})"


def closing_notes(result: Result) -> list[str]:
    errors = UsualErrors.of(result)
    rms = f", and rms figures are under {errors.source}" * bool(errors.pushes.any() or errors.noise.any())
    rms += " and the sensors' noise" * bool(errors.noise.any() and errors.seconds.any())
    rms += ", for which LQR's filter is tuned there" * bool(
        errors.noise.any() and result.problem.period and not result.problem.tracked
    )
    linear = f"Margins are the worst of one input at a time, on the model linearised at rest{rms}."
    return [linear, *["The controller has no proof."] * (not result.certificate.certified)]
