"""What a user must hear before the word "certified": the ways in which a true proof can still mislead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.coverage import Coverage, coverage_warnings, shortfall, unseen_parts
from ddneural.identification.late_readings import Lag
from ddneural.identification.sensors import describe_lag
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.gains.part import GainProof
from ddneural.proof.manoeuvre.links import Links
from ddneural.proof.region import Region
from ddneural.result import CAUTION, Result
from ddneural.runs import Run
from ddneural.synthesis.level_search.certify import can_engage
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre
from ddneural.system.model import Model

_NEVER_ENGAGES = (
    f"{CAUTION}the exported controller can never engage: the observer's error is so large that no estimate "
    'shows the state to be in the certified set, so certified_set.onnx never says "inside".'
)
_POINTS = 4000
_DELAY_STEPS = 24


def with_cautions(result: Result, runs: Sequence[Run]) -> Result:
    """The result with those warnings first that limit what its certificate is worth.

    It loses its certificate if the loop cannot bear a lag that the logs show and the model lacks.
    """
    design, witness = result.design, result.certificate.witness
    if design is None or witness is None:
        return result
    if (late := result.fit.get("late_readings")) and not _bears(design, Lag(**late)):
        finding, remedy = describe_lag(result.model, Lag(**late))
        reason = f"{finding}. The model lacks that lag, and with it this loop would be unstable. {remedy}"
        return replace(result, certificate=Certificate(result.certificate.scope, reason=reason))
    stored, signals = result.fit.get("coverage", {}), (*result.model.states, *result.model.inputs)
    covered = {name: Coverage(**stored[name]) for name in signals if runs and name in stored}
    beyond = _beyond_the_logs(design.model, _spans(design, witness), covered) if covered else {}
    never = [] if can_engage(design, result.certificate) else [_NEVER_ENGAGES]
    repeats = {text for name, text in coverage_warnings(result.model, covered).items() if name in beyond}
    earlier = [text for text in result.warnings if text not in repeats]
    earlier.sort(key=lambda text: not text.startswith(CAUTION))
    count = sum(text.startswith(CAUTION) for text in earlier)
    warnings = (*never, *earlier[:count], *beyond.values(), *earlier[count:])
    return replace(result, warnings=warnings, extrapolated=tuple(beyond))


def _spans(design: Design, witness: Witness) -> Array:
    """Rows (low, high): about how far the certified loop takes each state, and then each input."""
    if gains := witness.part(GainProof):  # V then marks only the hand-over
        return gains.reach
    region = Region(design, witness.level)
    states, inputs = region.reach().T, design.controller(region.sample(_POINTS, np.random.default_rng(0)))
    if witness.part(Barrier):  # any proposal may pass
        inputs = design.problem.limits.T
    if (links := witness.part(Links)) and isinstance(design.law, Manoeuvre):
        states = np.vstack([states, *links.sets.swapaxes(1, 2)]).clip(*design.problem.ranges.T)
        inputs = np.vstack([inputs, design.law.inputs])
    return np.vstack([np.column_stack([rows.min(axis=0), rows.max(axis=0)]) for rows in (states, inputs)])


def _beyond_the_logs(model: Model, spans: Array, covered: dict[str, Coverage]) -> dict[str, str]:
    """A caution for each signal whose span has parts of which the logs have no samples."""
    cautions = {}
    for name, (low, high) in zip((*model.states, *model.inputs), spans.tolist(), strict=True):
        if name in covered and (gaps := unseen_parts(model, name, covered[name], (low, high))):
            cautions[name] = (
                f"{CAUTION}the certificate is extrapolated in {name}. Its loop goes where the logs have "
                f"{shortfall(model, name, gaps, (low, high))}."
            )
    return cautions


def _bears(design: Design, lag: Lag) -> bool:
    """Whether the loop, linearised at rest, is stable with those readings late, beside its known delay."""
    model, timing = design.model.smooth(), design.loop.timing
    n, rest = len(model.states), np.concatenate([design.centre, design.controller(design.centre)])
    moves = 1e-6 * np.ptp(model.signal_box(design.problem.ranges, design.problem.limits), axis=1)

    def responses(points: Array) -> Array:
        return np.vstack([model.derivative(NUMPY, points[:n], points[n:]), design.controller(points[:n].T).T])

    slopes = (responses(rest[:, None] + np.diag(moves)) - responses(rest[:, None] - np.diag(moves))) / (
        2 * moves
    )
    gain = slopes[n:, :n]
    known = model.lag.max() + timing.mean_age
    delays = known + lag.seconds * np.isin(model.states, lag.states)
    step = model.step or delays.max() / _DELAY_STEPS
    held = model.time_base.hold(slopes[:n], step)
    ages = np.round(delays / step).astype(int)
    loop = np.eye(n * (ages.max() + 1), k=-n)  # its state is x now, a step ago, two steps ago, and so on
    loop[:n, :n] = held[:, :n]
    loop[:n, n * ages + np.arange(n)] += held[:, n:] @ gain
    return bool(np.isfinite(loop).all() and np.abs(np.linalg.eigvals(loop)).max() <= 1 + 1e-9)
