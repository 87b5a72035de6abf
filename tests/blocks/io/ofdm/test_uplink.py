import numpy as np
import pytest
from ofdm import estimates, noise, opened, received_grids, srs_config, srs_resource, stream_of

from scattermap.blocks import InputError, Samples, System
from scattermap.blocks.frontend.ofdm_framer import OfdmFramer

PATHS = [(0, -20, 0, 8), (0, 12, 5.6, 2), (1, 30, 0, 8), (1, -5, 3.2, 2)]
HOPPING = {"groupOrSequenceHopping": "groupHopping"}


def uplink(*resources, slots=6, first_slot=0, **carrier):
    """A configuration on 26 resource blocks, its noiseless grids, and the bursts that they make."""
    config = srs_config(*resources, prbs=26, **carrier)
    sounding = System(srs=config).ofdm
    channel = estimates(np.random.default_rng(0), PATHS, slots, 6, 312)[:, : sounding.users]
    grids = received_grids(config, channel, first_slot)
    numbered = dict(enumerate(grids, first_slot))
    starts = [
        slot for slot in numbered if slot % sounding.cycle == 0 and slot + sounding.cycle - 1 in numbered
    ]
    return {"srs": config}, grids, np.array([sounding.from_grids(numbered, slot) for slot in starts])


def noisy(values, amplitude=0.3):
    return values + amplitude * noise(np.random.default_rng(1), *values.shape)


def likeness(bursts, truth):
    """The least share of a true burst's amplitude that is in the burst, whatever its phase."""
    return min(
        abs(np.vdot(true, each)) / np.vdot(true, true).real for each, true in zip(bursts, truth, strict=True)
    )


def test_the_slots_numbers_are_found_from_the_hopping():
    system, grids, truth = uplink(srs_resource(ports=2, symbol=12, symbols=2, **HOPPING), first_slot=17)
    _, bursts, notes = opened(noisy(grids), system)
    assert likeness(bursts, truth) > 0.98
    assert not notes


def test_users_in_different_slots_whether_or_not_the_others_were_recorded():
    system, grids, truth = uplink(
        srs_resource(period=(4, 0)), srs_resource(offset=1, period=(4, 2)), slots=12
    )
    for recorded in (grids, grids[::2], grids[[0, 1, 2, 4, 6, 7, 8, 10]]):
        _, bursts, notes = opened(noisy(recorded), system)
        assert likeness(bursts, truth) > 0.98
        assert not notes


def test_users_that_only_their_slots_tell_apart():
    system, grids, truth = uplink(srs_resource(period=(4, 0)), srs_resource(period=(4, 1)), slots=8)
    assert likeness(opened(noisy(grids), system)[1], truth) > 0.98
    assert "may be exchanged" in opened(noisy(grids[1:]), system)[2][0]
    assert not opened(noisy(grids[1:]), system, first_slot=1)[2]


def test_a_symbol_dump_with_prach_between_its_grids(tmp_path):
    system, grids, truth = uplink(srs_resource(period=(2, 0), **HOPPING), slots=8, first_slot=20476)
    lines, offset = ["[GNB] [I] started"], 0
    with (tmp_path / "iq.bin").open("wb") as file:
        for slot, grid in enumerate(noisy(grids), 20476):
            stamp = f"2026-01-01T00:00:00.0 [Upper PHY] [I] [{slot // 20 % 1024:5}.{slot % 20}]"
            lines.append(f"{stamp} RX_SYMBOL: sector=0 offset={offset} size={grid.size}")
            lines.append(f"{stamp} RX_PRACH: sector=0 offset={offset + grid.size} size=139")
            file.write(grid.tobytes() + bytes(8 * 139))
            offset += grid.size + 139
    (tmp_path / "gnb.log").write_text("\n".join(lines))
    assert likeness(opened(tmp_path / "iq.bin", system, log=str(tmp_path / "gnb.log"))[1], truth) > 0.98
    with pytest.raises(InputError, match="PRACH"):
        opened(tmp_path / "iq.bin", system | {"antennas": 6}, axes="ocudu")
    noisy(grids).tofile(tmp_path / "plain.bin")
    assert likeness(opened(tmp_path / "plain.bin", system | {"antennas": 6})[1], truth) > 0.98


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"sequenceId": 20}, "sequenceId 7"),
        ({"symbol": 11}, "startPosition 0"),
        ({"offset": 1}, "combOffset 0"),
        ({"comb": 4}, "transmissionComb n2"),
        ({"c_srs": 5}, "c-SRS 6"),
        ({"freqDomainShift": 1}, "freqDomainShift 0"),
        ({"shift": 1}, "cyclicShift"),
        (HOPPING, "groupOrSequenceHopping|sequenceId 7"),
    ],
)
def test_a_wrong_setting_is_named(wrong, cause):
    grids = noisy(uplink(srs_resource())[1])
    with pytest.raises(InputError, match=cause):
        notes = opened(grids, {"srs": srs_config(srs_resource(**wrong), prbs=26)})[2]
        raise InputError(" ".join(notes))


def test_grids_that_do_not_fit_are_refused():
    system, grids, _ = uplink(srs_resource(), slots=2)
    for stored, cause in (
        (noisy(0 * grids), "only noise"),
        (grids[..., :288], "24 resource blocks, but carrierBandwidth is 26"),
        (grids.swapaxes(1, 2), "axes=slots,symbols,antennas,subcarriers"),
        (noisy(np.zeros((20000, 4), np.complex64)), "no SRS was found.*no OFDM symbols"),
        (stream_of(noisy(0 * grids, 1), 30, 512), "no SRS was found.*holds OFDM symbols"),
    ):
        with pytest.raises(InputError, match=cause):
            opened(stored, system)


def test_users_that_come_early_move_the_window():
    system, grids, _ = uplink(srs_resource())
    assert opened(noisy(grids * np.exp(2j * np.pi * np.arange(312) * 9 / 288)), system)[0].first_delay <= -11


@pytest.mark.parametrize(
    ("khz", "offset", "told"), [(15, 0.3, True), (30, -1.4, False), (60, 2.2, True), (120, 0.0, True)]
)
def test_a_stream_gives_the_bursts_of_its_grids(khz, offset, told):
    resource = srs_resource(ports=2, symbol=11, symbols=2, **HOPPING)
    system, grids, truth = uplink(resource, first_slot=3, khz=khz, f0_hz=3450375000 * told)
    grids[:, :, :10] += noise(np.random.default_rng(2), 6, 1, 10, 312)
    stream = stream_of(grids, khz, 512, 3450375000, 3)[1234:]
    _, bursts, notes = opened(
        noisy(stream * np.exp(2j * np.pi * offset * np.arange(len(stream)) / 512)[:, None]), system
    )
    assert likeness(bursts, truth) > 0.97
    assert not notes


def test_the_framer_follows_a_drifting_clock_and_a_gap():
    system, grids, truth = uplink(srs_resource(ports=2), slots=30)
    stream = noisy(stream_of(grids, 30, 512, late=lambda slot: 0.15 * slot))
    framer = OfdmFramer(System(antennas=6, chains=2, search_bursts=2, fast_bursts=1, **system), fast=True)
    framer.start()
    starts = [each for each in range(0, len(stream), 3840) if each // 7680 not in (21, 22, 23)]
    frames = [
        each
        for start in starts
        for each in framer.process(Samples(sample_index=start, samples=stream[start : start + 3840]))
    ]
    frames += framer.finish()
    assert [(each.sweep, each.role) for each in frames] == [
        (n // 2, ("shared", "fast")[n % 2]) for n in range(18)
    ]
    bursts = np.concatenate([each.samples for each in frames])
    # The drift is followed from the fifth sounding after a lock, and the gap keeps the origin of the delays.
    assert likeness(bursts[8:22], np.delete(truth, [21, 22, 23], axis=0)[8:22]) > 0.95
    assert framer.counters["locks"] == 2


@pytest.mark.filterwarnings("error")
def test_an_srs_too_short_to_be_searched_for_is_read_without_a_word():
    config = srs_config(srs_resource(comb=8, c_srs=0))
    grids = received_grids(config, estimates(np.random.default_rng(0), [(0, 10, 0, 8)], 1, 6, 288))
    _, bursts, notes = opened(noisy(grids), {"srs": config})
    assert len(bursts) == 1 and not notes
