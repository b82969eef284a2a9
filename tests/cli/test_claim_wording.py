"""The words for a result whose model is given as equations."""

import pytest

import ddneural
from ddneural.report import facts

PROBLEM = {
    "states": {"v": {"range": [-1, 1]}, "w": {"range": [-1, 1]}},
    "inputs": {"u": {"limits": [-1, 1]}},
    "model": {"equations": ["3*der(v) + cos(w)*der(w) = u - v", "der(v) + m*der(w) = sin(w)"]},
    "parameters": {"m": 2},
}


def result_of(**tables):
    problem = ddneural.load_problem(PROBLEM | tables)
    return ddneural.Result(
        problem, ddneural.identify(problem).model, None, ddneural.Certificate(problem.scope)
    )


@pytest.mark.parametrize("m", [2, [1.9, 2.1]])
def test_a_claim_without_logs_speaks_of_none(m):
    result = result_of(parameters={"m": m})
    words = " ".join([facts.claim(result), *facts.not_claimed(result)])
    assert "logs" not in words and "identified" not in words and "fit" not in words


def test_a_claim_for_known_timing_does_not_cover_a_shorter_delay():
    timing = {"period": 0.01, "delay": 0.004}
    assert "acting up to 0.004 s late" in facts.claim(result_of(deployment=timing))
    known = facts.claim(result_of(deployment=timing | {"jitter": 0.001}))
    assert "every 0.01 ± 0.001 s and acting 0.004 ± 0.001 s late" in known


@pytest.mark.parametrize("share", [0.0999, 0.1, 0.999, 1.0, 1.003])
def test_no_share_is_printed_with_an_exponent(share):
    assert float(facts._percent(share).removesuffix("%")) == pytest.approx(100 * share, abs=0.5)
    assert "e" not in facts._percent(share)
