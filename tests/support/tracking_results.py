"""Small loops with memory, proved from a fixed tuning so that no search is needed."""

import copy
from dataclasses import replace
from functools import cache
from unittest import mock

from ddneural.budget import Budget
from ddneural.identification.identify import identify_runs
from ddneural.problem import parse_problem
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.synthesis.tracking import trained
from ddneural.synthesis.tracking.entry_search import resting_reach
from ddneural.synthesis.tracking.linear_law import Tuning

ARM = {
    "states": {
        "th": {"range": [-1.5, 1.5], "rate": "w", "set_points": [-0.5, 0.7], "noise": 1e-4},
        "w": {"range": [-6, 6], "noise": 1e-3},
    },
    "inputs": {"u": {"limits": [-1, 1], "bias": 0.08, "slew": 25}},
    "parameters": {"g": [17.0, 21.0]},
    "model": {"equations": ["der(w) = g*sin(th) - 13.33*w + 26.67*u"], "disturbances": [0.05]},
    "constraints": {"wall": "sin(th) <= 0.95"},
    "deployment": {"period": 0.02, "delay": 0.007, "jitter": 1e-4},
}
TUNING = Tuning(0.01, 0.1, 0.5, 0.1, 0.05, 0.05, 0.6, 0.6)


def changed(data, **entries):
    """A copy with entries such as `states__th__noise=0.1` set, or removed if they are None."""
    data = copy.deepcopy(data)
    for path, value in entries.items():
        *tables, key = path.split("__")
        table = data
        for name in tables:
            table = table.setdefault(name, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return data


def tuned_by_hand(data, tuning=TUNING):
    """The whole job but for its search."""

    def fixed(rests, rest_map, slow, entry, zones, budget):
        return tuning, replace(entry, reach=resting_reach(rests) / 2), None, slow

    problem = parse_problem(data)
    with (
        mock.patch.object(trained, "tuned", fixed),
        mock.patch.multiple(trained, _CELLS=12, _WIDER=()),
        mock.patch.object(trained, "zones_needed", lambda rests: 2),
        mock.patch.object(trained, "tuned_feedback", lambda *_: tuning),
    ):
        return synthesize_model(problem, identify_runs(problem, ()).model, Budget())


@cache
def arm():
    """With every kind of error, a wall, a slew, a delay between samples and jitter."""
    result = tuned_by_hand(ARM)
    assert result.certificate.certified, result.certificate.reason
    return result
