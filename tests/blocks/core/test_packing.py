import numpy as np
import pytest

from scattermap.blocks import SparsityMap
from scattermap.blocks.core.packing import ATTACHED_BYTES, pack, unpack
from scattermap.flowgraphs.engine.runtime.messages import Output


def output(angles):
    power = np.random.default_rng(angles).random((2, angles, 4), np.float32)
    return Output(
        "detector", "map", SparsityMap(sweep=angles, power=power, mask=power > 0.5, noise_power=2.0)
    )


def assert_same(received, sent):
    for one, other in zip(received, sent, strict=True):
        assert (one.instance, one.port, type(one.frame)) == (other.instance, other.port, type(other.frame))
        np.testing.assert_equal(vars(one.frame), vars(other.frame))


# Neither array is large, then the powers alone, and then both.
SENT = [output(angles) for angles in (3, ATTACHED_BYTES // 32, ATTACHED_BYTES // 8)]


def test_large_arrays_travel_beside_the_message_without_a_copy():
    data = pack(SENT, attached := [])
    large = SENT[1].frame.power, SENT[2].frame.power, SENT[2].frame.mask
    assert all(np.shares_memory(*pair) for pair in zip(attached, large, strict=True))
    assert len(data) < ATTACHED_BYTES
    assert_same(unpack(data, [bytes(each) for each in attached]), SENT)
    with pytest.raises(LookupError):
        unpack(data, attached[:-1])


def test_without_a_list_the_message_holds_everything():
    assert_same(unpack(pack(SENT)), SENT)
