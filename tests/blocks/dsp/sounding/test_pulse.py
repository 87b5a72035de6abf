import numpy as np
import pytest
from streams import error_db, textbook_pulse

from scattermap.blocks.dsp.sounding import pulse
from scattermap.blocks.dsp.sync.sampling import Sampling


@pytest.mark.parametrize("rolloff", [0.1, 0.25, 1.0])
def test_the_pulse_is_the_textbooks(rolloff):
    times = np.arange(-48, 49) / 8
    assert np.allclose(pulse.root_raised_cosine(times, rolloff), textbook_pulse(times, rolloff), atol=1e-5)


@pytest.mark.parametrize("oversampling", [1.5, 2, 3.7])
def test_the_matched_filter_undoes_the_shaping(oversampling):
    chips = np.random.default_rng(0).normal(size=(150, 3, 2)) @ [1, 1j]
    samples = pulse.shape(chips, np.arange(190 * oversampling) / oversampling - 20.3, 0.35)
    found = Sampling(oversampling).chips(samples, np.array([20.3 * oversampling]), 150)[0]
    assert error_db(found, chips) < -50


def test_the_raised_cosine_is_the_pulse_behind_its_matched_filter():
    times = np.arange(-800, 801) / 8
    both = np.convolve(*[textbook_pulse(times)] * 2, "same") / 8
    assert np.allclose(pulse.raised_cosine(times, 0.35), both, atol=1e-4)
