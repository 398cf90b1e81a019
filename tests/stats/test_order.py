import numpy as np
import pytest

from stagewise.stats.simulation.order import NOT_IN_CUT, sort_rows

TIMES = {
    "smooth": lambda draws: draws,
    "tied": np.round,
    "all 0": np.zeros_like,
    "tiny": lambda draws: draws * 1e-300,
    "far apart": lambda draws: draws**40,
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("size", [1, 2, 7, 900, 50_000])
def test_rows_sort_as_by_numpy(name, size):
    rng = np.random.default_rng(size)
    keys = TIMES[name](rng.exponential(size=(3, size))).view(np.int64) & ~31 | rng.integers(
        32, size=(3, size)
    )
    keys[rng.random((3, size)) < [[0], [0.4], [1]]] = NOT_IN_CUT
    expected = np.sort(keys)
    sort_rows(keys)
    np.testing.assert_array_equal(keys, expected)
