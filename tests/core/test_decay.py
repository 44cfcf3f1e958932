"""The compiled exponential, against NumPy's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bayeskrig.core.autodiff import value_and_gradient
from bayeskrig.core.decay import compiled_decay, decay


@compiled_decay()
def test_it_is_exact_to_rounding_in_any_layout():
    x = np.geomspace(1e-18, 707, 60_000).reshape(200, 300)
    for part in (x, x.T, x[::2, 1], x[3, 3], x[:0]):
        assert_allclose(decay(part), np.exp(-part), rtol=5e-16, strict=True)


@compiled_decay()
def test_the_ends_of_the_range():
    assert_array_equal(decay(np.array([0, 750, 1e300, np.inf, np.nan])), [1, 0, 0, 0, np.nan])


@compiled_decay()
def test_the_gradient():
    x = np.array([0.0, 0.3, 5.0])
    assert_allclose(value_and_gradient(lambda at: decay(at["x"]) @ x, {"x": x})[1]["x"], -x * np.exp(-x))
