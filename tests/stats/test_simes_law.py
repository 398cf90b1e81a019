import numpy as np
import pytest
from scipy.stats import norm

from stagewise.stats.stage_tests.simes_law import SimesLaw


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_law_is_that_of_drawn_z_scores(d, seed):
    rng, draws = np.random.default_rng([d, seed]), 200_000
    mean, correlation = rng.normal(1, 1, d), np.corrcoef(rng.normal(size=(d, 8)))
    ordered = np.sort(norm.sf(rng.multivariate_normal(mean, correlation, draws)), axis=1)
    p, levels = (ordered * d / np.arange(1, d + 1)).min(axis=1), np.array([0.001, 0.025, 0.2, 0.7])
    found = SimesLaw(mean, correlation).at_most(np.log(levels))
    np.testing.assert_allclose(found, (p[:, None] <= levels).mean(axis=0), atol=4 * np.sqrt(0.25 / draws))


def test_with_independent_null_scores_the_p_value_is_uniform():
    """Simes's theorem."""
    levels = np.array([0.001, 0.025, 0.5])
    for d in (2, 3):
        np.testing.assert_allclose(
            SimesLaw(np.zeros(d), np.eye(d)).at_most(np.log(levels)), levels, atol=3e-4
        )
