"""One small certified design for each kind of proof, and ways to make its proof fail."""

from dataclasses import replace
from functools import cache

import numpy as np
from small_designs import linear_design, plant

from ddneural.budget import Budget
from ddneural.proof.chain import claims
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import recheck
from ddneural.synthesis.level_search.certify import certify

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


def design_of(equations=UNSTABLE, **options):
    return linear_design(*plant(equations, **options), gain=[3, 0])


@cache
def proved(case):
    design = design_of(**CASES[case])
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
