"""The compiled linear algebra, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayeskrig.core import linalg
from bayeskrig.core.compiled_linalg import back_substitute_each, cholesky_each, draw_in_place, upper_cholesky

quick = settings(max_examples=25, deadline=None, derandomize=True)


def stack(count, size, seed):
    roots = np.random.default_rng(seed).normal(size=(count, size, size + 3))
    return roots @ roots.mT


@quick
@given(st.integers(0, 40), st.integers(0, 99))
def test_a_gaussian_draw_is_the_mean_plus_coloured_noise(size, seed):
    (precision,), (information, noise) = (
        stack(1, size, seed),
        np.random.default_rng(seed).normal(size=(2, size)),
    )
    expected = np.linalg.solve(precision, information) + np.linalg.solve(
        np.linalg.cholesky(precision).T, noise
    )
    draw_in_place(upper_cholesky(np.triu(precision) / 4, 0.75 * precision), information, noise)
    assert_allclose(information, expected, atol=1e-9)


@quick
@given(st.integers(2, 20), st.integers(2, 12), st.integers(0, 99))
def test_stacks_are_factorised_and_solved(count, size, seed):
    matrices, vectors = stack(count, size, seed), np.random.default_rng(seed).normal(size=(count, size))
    roots = cholesky_each(matrices.copy("F"))
    assert_allclose(roots, np.linalg.cholesky(matrices), atol=1e-10)
    assert_allclose(np.vecmat(back_substitute_each(roots, vectors), roots), vectors, atol=1e-9)


def test_a_singular_matrix_gets_the_usual_jitter():
    assert_allclose(np.triu(upper_cholesky(np.ones((3, 3)))), linalg.cholesky(np.ones((3, 3))).T, atol=1e-9)


@pytest.mark.parametrize("corner", [-1.0, np.nan])
def test_a_matrix_that_is_no_covariance_is_refused(corner):
    matrix = np.diag([1.0, corner])
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        upper_cholesky(matrix)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        cholesky_each(np.asfortranarray([np.eye(2), matrix]))
