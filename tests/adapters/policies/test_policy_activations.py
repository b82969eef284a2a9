"""Torch's activations as it exports them: against torch itself, and in the prover against Arb."""

import numpy as np
import pytest
import torch
from flint import arb, ctx
from policy_files import PENDULUM, File, exported, observed, policy_of
from torch import nn

from ddneural.problem.validation import SettingError
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import enclose

ctx.prec = 300
FREE = PENDULUM | {"inputs": {"u": {}}}
STATES = np.random.default_rng(1).uniform((-1.5, -6), (1.5, 6), (200, 2))


def with_slopes():
    activation = nn.PReLU(8)
    activation.weight.data = torch.linspace(-0.5, 1.5, 8)
    return activation


NAMES = "SiLU GELU Mish Softplus Softsign SELU CELU PReLU RReLU Hardsigmoid Hardswish LogSigmoid Tanhshrink"
ACTIVATIONS = {name: getattr(nn, name) for name in (*NAMES.split(), "Softshrink", "GLU")} | {
    "GELU-tanh": lambda: nn.GELU("tanh"),
    "Softplus-steep": lambda: nn.Softplus(beta=3),
    "CELU-narrow": lambda: nn.CELU(0.3),
    "PReLU-each": with_slopes,
}


def actor(name, activation):
    """The weights are large enough to reach each activation's far ends."""
    torch.manual_seed(0)
    width = 16 if name == "GLU" else 8
    module = nn.Sequential(
        nn.Linear(3, width), activation(), nn.Linear(8, width), activation(), nn.Linear(8, 1)
    )
    module[0].weight.data *= 10
    return module.eval()


@pytest.mark.parametrize("opset", [9, 13, 20])
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_an_activation_is_read_as_torch_computes_it(name, opset, tmp_path):
    module = actor(name, ACTIVATIONS[name])
    path = exported(module, tmp_path, opset_version=max(opset, 12) if "CELU" in name else opset)
    expected = module.double()(torch.tensor(observed(STATES))).detach().numpy()
    assert np.ptp(expected) > 1e-3
    assert policy_of(path, FREE)(STATES) == pytest.approx(expected, abs=3e-7 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("opset", [9, 20])
@pytest.mark.parametrize(("name", "cause"), [("Hardshrink", "Hardshrink .* jumps"), ("Softmin", "Softmax")])
def test_one_that_jumps_or_mixes_its_units_is_refused_by_name(name, cause, opset, tmp_path):
    with pytest.raises(SettingError, match=cause):
        policy_of(exported(actor(name, getattr(nn, name)), tmp_path, opset_version=opset))


def gelu_by_tanh(x):
    return x * (1 + ((2 / arb.pi()).sqrt() * (x + arb("0.044715") * x * x * x)).tanh()) / 2


DEFINITIONS = [
    ("Swish", {}, lambda x: x / (1 + (-x).exp())),
    ("Gelu", {}, lambda x: x * (1 + (x / arb(2).sqrt()).erf()) / 2),
    ("Gelu", {"approximate": "tanh"}, gelu_by_tanh),
    ("Mish", {}, lambda x: x * x.exp().log1p().tanh()),
    ("Softsign", {}, lambda x: x / (1 + abs(x))),
    ("HardSwish", {}, lambda x: x * (x / 6 + 0.5).min(arb(1)).max(arb(0))),
    ("Celu", {"alpha": 0.5}, lambda x: x if x > 0 else (2 * x).expm1() / 2),
    ("Shrink", {"lambd": 0.5, "bias": 0.5}, lambda x: (x - 0.5).max(arb(0)) + (x + 0.5).min(arb(0))),
]


@pytest.mark.parametrize(("operator", "attributes", "definition"), DEFINITIONS)
def test_the_prover_encloses_an_activation_and_tightly(operator, attributes, definition, tmp_path):
    path = File((1, 1), opset=24)(operator, **attributes).save(tmp_path)
    graph, rng = Graph(), np.random.default_rng(0)
    output = policy_of(path, FREE, observations=["th"]).evaluate(graph, graph.variables(2))[0]
    centres, radii = rng.uniform(-8, 8, 200), 10 ** rng.uniform(-8, -0.3, 200)
    boxes = np.stack([centres - radii, centres + radii], axis=1)[:, None]
    for (box,), ((low, high),) in zip(boxes, enclose([output], boxes), strict=True):
        values = [definition(arb(x)) for x in np.linspace(*box, 5)]
        assert all(arb(low) <= value <= arb(high) for value in values), box
        assert high - low < 3 * np.ptp(box)
