"""The limits on a new job. The schema, through which a stored result goes, has none of them."""

import pytest
from small_designs import typed

from ddneural.errors import InputError
from ddneural.export.stored.storage import result_from_json, result_to_json
from ddneural.problem import parse_problem
from ddneural.problem.size import check_size
from ddneural.proof.certificate import Certificate
from ddneural.result import Result


def chain(size=1, inputs=1, lag=None, word="der", **tables):
    names = [*(f"x{k}" for k in range(size)), "u0"]
    return {
        "states": {name: {"range": [-1, 1]} for name in names[:-1]},
        "inputs": {f"u{k}": {"limits": [-1, 1], "lag": lag} for k in range(inputs)},
        "model": {"equations": [f"{word}({names[k]}) = {names[k + 1]} - {names[k]}" for k in range(size)]},
        **tables,
    }


TOO_LARGE = [
    (chain(65), "states: too large: 65 states, where the limit is 64"),
    (chain(200), "states: too large: 200 states"),
    (chain(inputs=33), "inputs: too large: 33 inputs"),
    (chain(parameters={f"p{k}": 1 for k in range(501)}), "parameters: too large"),
    (chain(definitions={"d": "x0+" * 200_000}), "characters of terms"),
    (chain(deployment={"period": 1e-3, "delay": 1e3}), "deployment.delay: too large: 1,000,000 periods"),
    (chain(deployment={"period": 1e-300, "delay": 1e300}), "deployment.delay: too large"),
    (chain(lag=6, deployment={"period": 0.01, "delay": 5}), "inputs.u0.lag: too large: 1,100 periods"),
    (chain(inputs=3, deployment={"period": 0.01, "delay": 4}), "1,200 inputs on their way"),
    (chain(lag=1e6, word="next"), "inputs.u0.lag: too large"),
    (chain(word="next", deployment={"period": 1e6}), "deployment.period: too large"),
    (chain(synthesis={"lyapunov_layers": [100000, 100000]}), "lyapunov_layers: too large: 100,000 units"),
    (chain(synthesis={"controller_layers": [256, 256]}), "controller_layers: too large: .* weights"),
    (chain(synthesis={"controller_layers": [2] * 1000}), "1,000 layers"),
    (chain(synthesis={"preset": "paper", "paper": {"batches": 9000, "batch_size": 9000}}), "samples"),
]


@pytest.mark.parametrize(("tables", "cause"), TOO_LARGE, ids=range(len(TOO_LARGE)))
def test_a_job_beyond_a_limit_is_refused_by_its_key(tables, cause):
    problem = parse_problem(tables)
    with pytest.raises(InputError, match=cause):
        check_size(problem)


@pytest.mark.parametrize(
    "tables",
    [
        chain(64),
        chain(inputs=2, lag=3, deployment={"period": 0.01, "delay": 2}),
        chain(6, synthesis={"lyapunov_layers": [128, 128], "controller_layers": [16, 16]}),
        chain(6, synthesis={"lyapunov_layers": [64, 64], "controller_layers": [64, 64]}),
    ],
)
def test_what_users_bring_is_within_the_limits(tables):
    assert check_size(parse_problem(tables)) is None


def test_a_stored_result_beyond_the_limits_still_loads():
    large = {"deployment": {"period": 1e-6, "delay": 0.01}, "synthesis": {"lyapunov_layers": [5000]}}
    problem, model = typed("der(x) = u", **large)
    data = result_to_json(Result(problem, model, None, Certificate(problem.scope, reason="none")))
    assert result_from_json(data).problem == problem
