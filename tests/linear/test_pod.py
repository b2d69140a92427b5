import numpy as np
from scipy import stats

import torchdyn_uq as uq
from tests.helpers import mixed_waves


def test_pod_is_probabilistic_pca(rng):
    y = mixed_waves(200, 9, 0.2, rng) + 3
    pod = uq.POD(4).fit(y)
    values, vectors = np.linalg.eigh(np.cov(y.T, bias=True))
    values[:5] = values[:5].mean()
    covariance = vectors * values @ vectors.T
    np.testing.assert_allclose(pod.log_prob(y), stats.multivariate_normal(y.mean(0), covariance).logpdf(y))
    np.testing.assert_allclose(np.cov(pod.sample(50000).T), covariance, atol=0.03 * covariance.max())
    assert (pod.inverse_transform(pod.transform(y)).numpy() - y).std() < 0.2
