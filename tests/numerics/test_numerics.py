"""The building blocks of the recursions, against their plain definitions."""

import jax
import numpy as np
import pytest

from eivjax.numerics import small


@pytest.mark.parametrize("seed", range(12))
def test_a_product_of_any_size_is_the_matrix_product(seed):
    rng = np.random.default_rng(seed)
    rows, inner, columns = rng.integers(1, 40, 3)
    a, b = rng.normal(size=(rows, inner)), rng.normal(size=(inner, columns))
    np.testing.assert_allclose(jax.jit(small.product)(a, b), a @ b, atol=1e-12)
