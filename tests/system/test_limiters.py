"""asin, atan, min, max and clip, from a term's text through the fit and the proof to the exports."""

import casadi
import numpy as np
import pytest
import torch
from equation_logs import integrate, steps
from flint import arb, ctx

import ddneural
from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import enclose
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.synthesis.tensors import TorchAlgebra
from ddneural.system.terms import parse_term

ctx.prec = 300
DEFINITIONS = {
    "asin(x)": lambda x, y: x.asin(),
    "atan(9*x - y)": lambda x, y: (9 * x - y).atan(),
    "max(x, y*y)": lambda x, y: x.max(y * y),
    "min(x, -y)**2": lambda x, y: x.min(-y) * x.min(-y),
    "x - clip(x, -0.25, y)": lambda x, y: x - x.min(y).max(arb(-0.25)),
}


@pytest.mark.parametrize("text", DEFINITIONS)
def test_a_term_is_printed_computed_and_enclosed_as_arb_defines_it(text):
    term, graph, rng = parse_term(text, "xy"), Graph(), np.random.default_rng(0)
    assert str(term.expression) == text
    centres, radii = rng.uniform(-0.8, 0.8, (100, 2)), 10 ** rng.uniform(-9, -1, (100, 1))
    boxes = np.stack([centres - radii, centres + radii], axis=2)
    ends = enclose([term.evaluate(graph, dict(zip("xy", graph.variables(2), strict=True)))], boxes)[:, 0]
    assert (np.diff(ends) < 40 * radii).all()
    for x, y in (centres.T, boxes[:, :, 0].T, boxes[:, :, 1].T):
        exact = [DEFINITIONS[text](arb(a), arb(b)) for a, b in zip(x, y, strict=True)]
        assert all(arb(low) <= value <= arb(high) for value, (low, high) in zip(exact, ends, strict=True))
        for algebra, vector in ((NUMPY, np.array), (TorchAlgebra(), torch.tensor)):
            found = term.evaluate(algebra, {"x": vector(x), "y": vector(y)}).tolist()
            assert found == pytest.approx(list(map(float, exact)), abs=1e-14)


def test_asin_has_a_value_up_to_its_ends_and_no_enclosure_beyond():
    term, graph = parse_term("asin(x)", "x"), Graph()
    values = term.evaluate(NUMPY, {"x": np.array([-1, 1, 1.001])})
    assert values == pytest.approx([-np.pi / 2, np.pi / 2, np.nan], nan_ok=True)
    output = term.evaluate(graph, {"x": graph.variables(1)[0]})
    assert np.isnan(enclose([output], np.array([[[0.9, 1.001]], [[-3, -2]]]))).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max(x)", r"max\(a, b\) takes 2 arguments, not 1"),
        ("clip(x, 1)", r"clip\(value, low, high\) takes 3"),
        ("clip(x, 1, -1)", "low is 1 and high only -1"),
        ("min(x, 1", "ends too early"),
        ("arctan(x)", "did you mean 'atan'"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_term(text, "x")


def rate(x, u):
    """Unstable, with a driver that gives no more than 0.6."""
    return np.arctan(2 * x) + 0.2 * np.arcsin(x / 4) + np.clip(u, -0.6, 0.6)


def logs():
    rng = np.random.default_rng(0)
    for start in np.linspace(-0.5, 0.5, 8):
        inputs = steps(rng, 60, 10, -1, 1)
        yield {"time": 0.01 * np.arange(60), "x": integrate(rate, start, inputs, 0.01), "u": inputs}


@pytest.mark.parametrize(
    "tables",
    [
        {"model": {"library": ["atan(2*x)", "asin(x/4)", "clip(u, -0.6, 0.6)"]}},
        {
            "model": {"equations": ["der(x) = atan(k*x) + 0.2*asin(x/4) + max(min(u, most), -most)"]},
            "parameters": {"k": {"guess": 1}, "most": {"guess": 0.4}},
        },
    ],
    ids=["library", "equations"],
)
def test_the_certificate_ends_where_a_fitted_limit_of_the_driver_ends_it(tables, tmp_path):
    signals = {"states": {"x": {"range": [-1, 1]}}, "inputs": {"u": {"limits": [-1, 1]}}}
    problem = ddneural.load_problem(signals | tables | {"synthesis": {"time_limit": 1.0}})
    result = synthesize_model(problem, ddneural.identify(problem, list(logs())).model, Budget())
    ddneural.save(result, tmp_path)
    assert ddneural.verify(tmp_path).verified
    x = np.linspace(-1, 1, 2001)
    inside = result.design.lyapunov(x[:, None]) <= result.certificate.level
    recoverable = np.abs(rate(x, 0)) < 0.6
    assert not (inside & ~recoverable).any() and inside.sum() > 0.7 * recoverable.sum()
    exported = casadi.Function.load(str(tmp_path / "model.casadi"))
    assert exported(x[None], -x[None]).full()[0] == pytest.approx(rate(x, -x), abs=5e-3)
