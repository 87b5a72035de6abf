import numpy as np
import pytest

from scattermap.blocks.dsp.array.dc_offset import dc_offsets

COUNT, ANTENNAS, LENGTH, TAPS = 30, 8, 32, 8


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def received(rng, users, is_still):
    """Pilots with a mean of 0.3, two paths a user at 30 dB an antenna, and unit noise."""
    pilots = rng.choice([-1.0, 1.0], (users, TAPS - 1 + LENGTH), p=[0.35, 0.65])
    training = np.stack([pilots[:, TAPS - 1 - tap :][:, :LENGTH] for tap in range(TAPS)], 1).reshape(
        -1, LENGTH
    )
    paths = rng.choice(len(training), 2 * users, replace=False)
    responses = np.exp(1j * np.outer(rng.uniform(-3, 3, len(paths)), np.arange(ANTENNAS)))
    gains = 30 * gaussian(rng, 1 if is_still else COUNT, len(paths))
    clean = np.einsum("bp,pn,pt->bnt", gains, responses, training[paths])
    return clean + gaussian(rng, COUNT, ANTENNAS, LENGTH), training


@pytest.mark.parametrize("is_still", [False, True])
@pytest.mark.parametrize("users", [2, 5, 16])
def test_the_pilots_own_mean_is_not_taken_for_an_offset(users, is_still):
    for seed in range(8):
        assert not dc_offsets(*received(np.random.default_rng(seed), users, is_still)).any()


@pytest.mark.parametrize("is_still", [False, True])
@pytest.mark.parametrize("level", [1, 100])
def test_an_offset_is_found_to_the_noise_where_a_plain_mean_is_not(level, is_still):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        (bursts, training), offsets = received(rng, 2, is_still), level * gaussian(rng, ANTENNAS)
        errors = dc_offsets(bursts + offsets[:, None], training) - offsets
        # Without any signal, the variance would be 1 / (COUNT x LENGTH).
        assert (
            np.mean(np.abs(errors) ** 2) < 10 / (COUNT * LENGTH) < np.mean(np.abs(bursts.mean((0, 2))) ** 2)
        )
