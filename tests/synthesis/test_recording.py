"""Recorded values and gradients against those of torch."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from ddneural.algebra import FUNCTIONS
from ddneural.synthesis.recording.adjoints import gradients
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING, defined, fixed, opaque
from ddneural.synthesis.tensors import TorchAlgebra
from ddneural.system.networks import Lyapunov, Network, Scaling

# Short rows, rows that fill the vector unit, and rows that are padded.
COUNTS = (1, 5, 131)


def agree(recorded, reference, arrays, dtype=np.float64, tolerance=1e-11):
    def both(*arguments):
        loss = recorded(*arguments)
        return [loss, *gradients(loss, *arguments)]

    replay = Replay(both, [array.shape for array in arrays], dtype)
    replay(*(np.full_like(array, np.nan) for array in arrays))  # nothing may be left over from a run
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    loss = reference(*tensors)
    for found, wanted in zip(replay(*arrays), [loss, *torch.autograd.grad(loss, tensors)], strict=True):
        wanted = wanted.detach().numpy()
        assert found.shape == wanted.shape
        assert np.abs(found - wanted).max() <= tolerance * (1 + np.abs(wanted).max())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_of_the_algebra_has_its_slope(name):
    values = np.random.default_rng(0).uniform(0.2 if name in ("log", "sqrt") else -1.2, 1.2, (3, 37))

    def over(algebra):
        return lambda x: (algebra.apply(name, x) * x).sum()

    agree(over(TRACING), over(TorchAlgebra()), [values])


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("widths", [(2, 3), (7, 9), (17, 20)])
def test_a_deep_network_and_its_own_gradient(widths, count):
    rng, (a, b) = np.random.default_rng(count), widths
    shapes = [(3, 3), (a, 3), (a,), (b, a), (b,), (3, b)]
    ends = np.cumsum([0, *map(np.prod, shapes)])

    def over(algebra):
        def loss(weights, states):
            parts = [weights[i:j].reshape(shape) for i, j, shape in zip(ends, ends[1:], shapes, strict=False)]
            network = Network(parts[0], ((parts[1], parts[2]), (parts[3], parts[4])), parts[5])
            lyapunov = Lyapunov(Scaling(np.array([0.0, 1, 2]), np.array([1.0, 2, 3])), network)
            value, gradient = lyapunov.with_gradient(algebra, states)
            flow = algebra.stack([states[1], algebra.number(2.0), -states[0] * states[2]])
            return (algebra.total(gradient * flow) / (1 + value)).mean()

        return loss

    arrays = [0.3 * rng.standard_normal(ends[-1]), rng.standard_normal((3, count))]
    agree(over(TRACING), over(TorchAlgebra()), arrays)
    agree(over(TRACING), over(TorchAlgebra()), arrays, np.float32, 1e-4)


@pytest.mark.parametrize("count", COUNTS[1:])
def test_what_only_the_loss_uses(count):
    def recorded(x, y):
        joined = np.concatenate([np.minimum(x[0], y)[1:], np.maximum(x[1], x[2] / y)[:-2], np.zeros(1)])
        curved = np.arcsinh(joined) * expit(joined) + np.log1p(joined**2) * opaque(np.max, joined, ())
        kept = defined(np.exp(x[:, 2:]), 3.0).clip(0.5, 2.0).sum(1) * fixed(x[:, 0]) * (x[:, 1] > 0.0)
        return curved.sum() + (x.T @ kept).sum() + (y**-2).mean()

    def reference(x, y):
        joined = torch.cat([torch.minimum(x[0], y)[1:], torch.maximum(x[1], x[2] / y)[:-2], y.new_zeros(1)])
        curved = joined.asinh() * joined.sigmoid() + (joined**2).log1p() * joined.max().detach()
        kept = x[:, 2:].exp().clamp(0.5, 2.0).sum(1) * x[:, 0].detach() * (x[:, 1] > 0.0)
        return curved.sum() + (x.T @ kept).sum() + (y**-2).mean()

    rng = np.random.default_rng(1)
    agree(recorded, reference, [rng.standard_normal((3, count)), rng.uniform(0.5, 1, count)])


def test_tanh_in_single_precision():
    x = np.concatenate([np.linspace(-12, 12, 20_001), [0.0, 1e-20, np.inf, -np.inf, np.nan]]).astype(
        np.float32
    )
    (found,) = Replay(lambda x: [np.tanh(x)], [x.shape], np.float32)(x)
    np.testing.assert_allclose(found, np.tanh(x.astype(float)), rtol=4e-7)


def test_nan_passes_through_until_it_is_replaced():
    def choices(x, y):
        return [np.minimum(x, y), np.maximum(x, y), defined(x, 7.0)]

    x, y = np.array([np.nan, 1, 2, -np.inf]), np.array([1, np.nan, 3, 0])
    least, most, replaced = Replay(choices, [x.shape, y.shape], np.float32)(x, y)
    np.testing.assert_array_equal([least, most], [np.minimum(x, y), np.maximum(x, y)])
    assert list(replaced[:3]) == [7, 1, 2] and -np.inf < replaced[3] < -1e20


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x: x if x.sum() > 0 else -x, TypeError),
        (lambda x: x[:, ::2], IndexError),
        (lambda x: x + np.ones(2), ValueError),
        (lambda x: x @ x, ValueError),
        (lambda x: x.reshape((3, 2)), ValueError),
    ],
)
def test_what_cannot_be_recorded_is_refused(function, error):
    with pytest.raises(error):
        Replay(lambda x: [function(x)], [(2, 3)], np.float64)
