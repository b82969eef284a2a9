"""The searches' algebra agrees with NumPy."""

import numpy as np
import pytest

from ddneural.algebra import NUMPY
from ddneural.proof.sampling import SAMPLING


@pytest.mark.parametrize("function", ["tanh", "tanh_slope"])
@pytest.mark.parametrize("shape", [(3,), (131,), (16, 64), (7, 37)])
def test_it_gives_numpy_s_values_for_any_shape_and_layout(function, shape):
    values = np.random.default_rng(0).standard_normal(shape) * 5
    values.flat[:3] = np.nan, -np.inf, 1e-200
    for each in (values, values.T, values[..., ::2]):
        before = each.copy()
        answer, expected = SAMPLING.apply(function, each), NUMPY.apply(function, each)
        np.testing.assert_allclose(answer, expected, rtol=1e-14, atol=2e-15 * (function == "tanh_slope"))
        np.testing.assert_array_equal(each, before)
