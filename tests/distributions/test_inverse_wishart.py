import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from ppl_mix import InverseWishart
from ppl_mix.distributions.inverse_wishart import LogCholesky

SCALE = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.5]])


def test_the_density_takes_real_degrees_of_freedom():
    value = stats.invwishart.rvs(5, SCALE, random_state=1)
    ours = pm.logp(InverseWishart.dist(3.7, SCALE), value).eval()
    assert ours == pytest.approx(stats.invwishart.logpdf(value, 3.7, SCALE))


def test_draws_have_wishart_inverses():
    precisions = np.linalg.inv(pm.draw(InverseWishart.dist(3.7, SCALE, size=20_000), random_seed=1))
    error = precisions.std(axis=0) / np.sqrt(len(precisions))
    assert (np.abs(precisions.mean(axis=0) - 3.7 * np.linalg.inv(SCALE)) < 5 * error).all()


def test_the_transform_inverts_and_has_its_jacobian():
    transform, vector = LogCholesky(3), pt.vector(shape=(6,))
    at = np.random.default_rng(1).normal(size=6)
    matrix = transform.backward(vector)
    np.testing.assert_allclose(transform.forward(matrix).eval({vector: at}), at)
    jacobian = pt.jacobian(matrix[np.tril_indices(3)], vector).eval({vector: at})
    stated = transform.log_jac_det(vector).eval({vector: at})
    assert stated == pytest.approx(np.linalg.slogdet(jacobian)[1])
