import numpy as np
import pytest

from scattermap.blocks.dsp.numerics.labels import distinct


@pytest.mark.parametrize("count", [0, 1, 7, 500])
def test_agrees_with_numpy(count):
    labels = np.random.default_rng(count).integers(40, size=count, dtype=np.int32)
    np.testing.assert_equal(distinct(labels), np.unique(labels, return_inverse=True))
