"""How large a new job may be. Beyond these limits it would exhaust the memory, or never end.

They are no part of the schema, since a stored result that goes beyond them must still load.
"""

import itertools

from ddneural.problem.schema import Problem
from ddneural.problem.validation import Place, SettingError
from ddneural.problem.words import controller_texts, model_texts

MAX_STATES = 64
MAX_INPUTS = 32
MAX_PARAMETERS = 500
MAX_CHARACTERS = 500_000
MAX_OBSERVATIONS = 1000
MAX_PERIODS = 500
MAX_WAITING_INPUTS = 1000
MAX_STEPS = 1000
MAX_LAYERS = 16
MAX_WIDTH = 1024
# The default learner keeps matrices with a row and a column for each weight. The paper's does not.
MAX_WEIGHTS = {"default": 20_000, "paper": 200_000}
MAX_SAMPLES = 10_000_000


def check_size(problem: Problem) -> None:
    """Raises `SettingError` for the first limit that the problem goes beyond."""
    _require(("states",), len(problem.states), MAX_STATES, "states", "model fewer")
    _require(("inputs",), len(problem.inputs), MAX_INPUTS, "inputs", "model fewer")
    _require(
        ("parameters",), len(problem.parameters), MAX_PARAMETERS, "parameters", "write known ones in place"
    )
    length = sum(map(len, [*model_texts(problem), *controller_texts(problem), *problem.definitions.values()]))
    what, remedy = "characters of terms, equations and definitions", "name what is repeated in [definitions]"
    _require(("model",), length, MAX_CHARACTERS, what, remedy)
    if problem.controller:
        count = len(problem.controller.observations or ())
        _require(("controller", "observations"), count, MAX_OBSERVATIONS, "terms", "use a smaller network")
    check_delay(problem, [u.lag if isinstance(u.lag, float) else 0.0 for u in problem.inputs.values()])
    _check_networks(problem)


def check_delay(problem: Problem, lags: list[float]) -> None:
    """The loop's state holds every input that is on its way. `lags` has each input's, in seconds."""
    delay, step = problem.delay, problem.step
    if (period := problem.period) is None:
        return
    if step is not None:
        remedy = "both are in seconds; check them, or model a longer step"
        _require(("deployment", "period"), period / step, MAX_STEPS, "steps of the plant", remedy)
    lag, name = max(zip(lags, problem.inputs, strict=True))
    place = ("inputs", name, "lag") if lag > delay else ("deployment", "delay")
    periods, remedy = (delay + lag) / period, "all times are in seconds; check them, or update less often"
    _require(place, periods, MAX_PERIODS, f"periods of {period:g} s from a sample to its effect", remedy)
    what = f"inputs on their way, {len(lags)} for each period of delay"
    _require(place, periods * len(lags), MAX_WAITING_INPUTS, what, remedy)


def _check_networks(problem: Problem) -> None:
    settings, states, weights = problem.synthesis, len(problem.states), {}
    for key, outputs in (("lyapunov_layers", states), ("controller_layers", len(problem.inputs))):
        widths, place = getattr(settings, key) or (), ("synthesis", key)
        _require(place, len(widths), MAX_LAYERS, "layers", "use fewer")
        _require(place, max(widths, default=0), MAX_WIDTH, "units in a layer", "use narrower layers")
        weights[place] = sum((a + 1) * b for a, b in itertools.pairwise((states, *widths, outputs)))
    largest, remedy = max(weights, key=weights.__getitem__), "use narrower layers, such as [16, 16]"
    _require(largest, sum(weights.values()), MAX_WEIGHTS[settings.preset], "weights in both networks", remedy)
    if paper := settings.paper:
        samples = paper.batches * paper.batch_size
        _require(
            ("synthesis", "paper"), samples, MAX_SAMPLES, "samples, batches times batch_size", "use fewer"
        )


def _require(place: Place, amount: float, limit: int, what: str, remedy: str) -> None:
    if amount > limit * (1 + 1e-9):
        shown = f"{amount:,}" if isinstance(amount, int) else f"{amount:,.7g}"
        raise SettingError(place, f"too large: {shown:.30} {what}, where the limit is {limit:,}; {remedy}")
