"""One small certified design for each kind of proof, and ways to make its proof fail."""

from dataclasses import replace
from functools import cache

import numpy as np
from small_designs import linear_design, plant, typed

from ddneural.budget import Budget
from ddneural.proof.chain import claims
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import recheck
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design

UNSTABLE = {"x": {"x": 1, "u": 1}, "y": {"y": -1}}
SAMPLED = {"period": 0.02, "delay": 0.01}
CASES = {
    "nominal": {},
    "spread": {"spreads": [([[1], [0]], [[0.3, 0, 0]])]},
    "energy": {"spreads": [(0.3 * np.eye(2), 0.6 * np.eye(3))]},
    "disturbed": {"bounds": {"disturbance": [0.2, 0.1]}},
    "noisy": {"bounds": {"noise": [0.05, 0.0]}},
    "deployed": {"deployment": SAMPLED},
}

RUNAWAY, DOUBLING = "der(x) = x + u", "next(x) = 1.2*x + 0.2*u + 0.1*x**2"
ERRORS = {"x": {"noise": 0.005, "disturbance": 0.02}}
ARM = "(m + 0.2*cos(x))*der(v) + 0.02*sign(v) = sin(x) + u"
JOINT = {"states": {"x": {"rate": "v"}, "v": {}}, "parameters": {"m": [0.95, 1.05]}}
TYPED = {
    "interval": ("m*der(x) = a*x + x**2 + u", {"parameters": {"m": [0.8, 1.2], "a": [0.5, 1.0]}}),
    "arm": (ARM, JOINT | {"model": {"disturbances": [0.02]}}),
    "lagging": (RUNAWAY, {"u": {"lag": 0.02}, "deployment": SAMPLED}),
    "held": (RUNAWAY, {"deployment": {"period": 0.3, "jitter": 0}}),
    "jittered": (RUNAWAY, {"states": ERRORS, "deployment": {"period": 0.2, "jitter": 0.02}}),
    "delayed": (RUNAWAY, {"states": ERRORS, "deployment": {"period": 0.1, "delay": 0.05, "jitter": 0.005}}),
    "queued": (RUNAWAY, {"u": {"lag": 0.03}, "deployment": {"period": 0.04, "delay": 0.04, "jitter": 0.001}}),
    "held arm": (ARM, JOINT | {"deployment": {"period": 0.15, "jitter": 0}}),
    "discrete": (DOUBLING, {"model": {"step": 0.5}}),
    "discrete noisy": (DOUBLING, {"model": {"step": 0.5}, "states": ERRORS}),
    "discrete delayed": (
        "next(x) = 1.05*x + 0.05*u",
        {"states": {"x": {"disturbance": 0.002}}, "deployment": {"period": 2, "delay": 1}},
    ),
}


def typed_design(case, **changes):
    equation, tables = TYPED[case]
    return lqr_design(*typed(equation, **tables | changes))


def design_of(equations=UNSTABLE, **options):
    return linear_design(*plant(equations, **options), gain=[3, 0])


@cache
def proved(case):
    design = design_of(**CASES[case]) if case in CASES else typed_design(case)
    certificate = certify(design, Budget())
    assert certificate.certified, certificate.reason
    return design, certificate.witness


def refusal(design, witness):
    certificate = recheck(design, witness, Budget())
    assert not certificate.certified and certificate.level == 0 and certificate.volume == 0
    return certificate.reason


def failing(design, witness):
    return {c.name for c in claims(design, witness) if not NativeBackend()(c, Budget()).proved}


def with_stage(witness, k, **changes):
    stages = list(witness.stages)
    stages[k] = replace(stages[k], **changes)
    return replace(witness, stages=tuple(stages))
