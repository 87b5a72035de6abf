"""The source and the sink, against real GNU Radio and against bare sockets."""

import shutil
import socket
import subprocess
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from gnuradio_rig import gnuradio, python_with_gnuradio, take

from scattermap.blocks import Bursts, InputError, RunError, Samples, System
from scattermap.blocks.io.radios import live_input
from scattermap.blocks.io.radios.pmt import read_header
from scattermap.blocks.sinks.gnuradio_sink import GnuRadioSink
from scattermap.blocks.sources.gnuradio_source import GnuRadioSource

CHANNELS = 3
SIGNAL = (np.arange(5001)[:, None] + 1j * np.arange(CHANNELS)).astype(np.complex64)


@pytest.fixture(scope="module")
def peer():
    with gnuradio() as running:
        yield running


@pytest.fixture
def file(tmp_path):
    SIGNAL.tofile(tmp_path / "signal")
    return tmp_path / "signal"


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


@contextmanager
def started(kind, **params):
    with closing(kind(System(antennas=CHANNELS, chains=2), **params)) as block:
        block.start()
        yield block


@contextmanager
def bare(kind):
    with zmq.Context() as context, context.socket(kind) as plain:
        plain.linger, plain.rcvtimeo, plain.sndtimeo = 0, 60_000, 60_000
        yield plain


def joined(frames):
    return np.concatenate([frame.samples for frame in frames])


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize(("block", "pattern"), [("push_sink", "pull"), ("rep_sink", "req")])
def test_receives_every_sample_from_gnuradio(peer, file, block, pattern, tags):
    with started(
        GnuRadioSource, pattern=pattern, address=peer.build(block, file, CHANNELS, pass_tags=tags)
    ) as source:
        peer.go()
        frames = take(source, len(SIGNAL))
    peer.answer()
    np.testing.assert_array_equal(joined(frames), SIGNAL)
    assert not source.counters["gaps"]


@pytest.mark.parametrize(("tags", "key"), [(False, ""), (True, "array")])
def test_subscribes_to_gnuradio(file, tags, key):
    # A subscriber misses whatever was sent before it joined, so the file is repeated.
    with gnuradio() as peer:
        address = peer.build("pub_sink", file, CHANNELS, pass_tags=tags, key=key, repeat=True)
        peer.go()
        with started(GnuRadioSource, pattern="sub", address=address, key=key) as source:
            frames = take(source, len(SIGNAL))
    first = int(frames[0].samples[0, 0].real)
    np.testing.assert_array_equal(joined(frames)[: len(SIGNAL)], np.roll(SIGNAL, -first, axis=0))
    assert frames[0].sample_index % len(SIGNAL) == (first if tags else 0)


def test_counts_what_gnuradio_drops_for_a_slow_subscriber(file):
    with gnuradio() as peer:
        address = peer.build("pub_sink", file, CHANNELS, pass_tags=True, repeat=True, drop=True)
        peer.go()
        with started(GnuRadioSource, pattern="sub", address=address) as source:
            first = frame = take(source, 1)[0]
            while not source.counters["gaps"]:
                time.sleep(0.01)
                frame = take(source, 1)[-1]
    assert frame.samples[0, 0] == frame.sample_index % len(SIGNAL)
    span = frame.sample_index + len(frame.samples) - first.sample_index
    assert source.counters["lost_samples"] == span - source.counters["samples"] > 0


def test_a_fresh_rx_time_is_an_overflow_of_known_size(peer, file):
    start = [[0, "rx_time", [100, 0.5]], [0, "rx_rate", 1e6], [0, "extra", {"beam": 3, "gains": [1.0, 2.0]}]]
    retune, overflow = [1000, "rx_time", [100, 0.501]], [3000, "rx_time", [100, 0.50325]]
    tags = [*start, retune, *[overflow] * CHANNELS]
    with started(
        GnuRadioSource, address=peer.build("push_sink", file, CHANNELS, pass_tags=True, tags=tags)
    ) as source:
        peer.go()
        frames = take(source, len(SIGNAL))
    peer.answer()
    np.testing.assert_array_equal(joined(frames), SIGNAL)
    assert [(frame.sample_index, frame.samples[0, 0]) for frame in frames if frame.gap] == [(3250, 3000)]
    assert (source.counters["gaps"], source.counters["lost_samples"]) == (1, 250)


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize(
    ("block", "pattern", "key"),
    [("pull_source", "push", ""), ("sub_source", "pub", "k"), ("req_source", "rep", "")],
)
def test_gnuradio_receives_every_sample(peer, tmp_path, address, block, pattern, key, tags):
    with started(GnuRadioSink, pattern=pattern, address=address, tags=tags, key=key) as sink:
        peer.build(block, tmp_path / "out", CHANNELS, address, tags, key=key, items=len(SIGNAL))
        peer.go()
        sink.process(Samples(samples=SIGNAL[:3000]))
        sink.process(Samples(samples=SIGNAL[3000:], sample_index=3040))
        seen = peer.answer()
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out", np.complex64), SIGNAL.ravel())
    assert seen == ([[3000, "gap", 40]] if tags else [])


def test_bursts_reach_gnuradio_as_tagged_packets(peer, tmp_path, address):
    with started(GnuRadioSink, address=address, tags=True) as sink:
        peer.build("pull_source", tmp_path / "out", CHANNELS, address, True, items=64)
        peer.go()
        sink.process(Bursts(samples=SIGNAL[:64].reshape(2, 32, CHANNELS).swapaxes(1, 2)))
        assert peer.answer() == [[0, "packet_len", 32], [32, "packet_len", 32]]
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out", np.complex64), SIGNAL[:64].ravel())


def test_the_example_compiles_and_streams(tmp_path, file, address):
    python = python_with_gnuradio()
    example = Path(__file__).parents[3] / "examples" / "stream_to_scattermap.grc"
    subprocess.run([shutil.which("grcc"), "-o", tmp_path, example], check=True, timeout=120)
    options = ["--recording", file, "--channels", str(CHANNELS), "--address", address]
    with (
        started(GnuRadioSource, address=address) as source,
        subprocess.Popen([python, tmp_path / "stream_to_scattermap.py", *options]) as process,
    ):
        try:
            np.testing.assert_array_equal(joined(take(source, len(SIGNAL))), SIGNAL)
        finally:
            process.kill()


# GNU Radio's stream blocks can take the other side only from 3.10.6, so bare sockets stand in for them.
@pytest.mark.parametrize(("pattern", "kind"), [("pull", zmq.PUSH), ("sub", zmq.XPUB), ("req", zmq.REP)])
def test_the_source_can_bind(address, pattern, kind):
    with started(GnuRadioSource, pattern=pattern, address=address, bind=True) as source, bare(kind) as sender:
        sender.connect(address)
        if kind != zmq.PUSH:
            while not sender.poll(10):
                assert source.produce() is None
            sender.recv()
        sender.send(SIGNAL.tobytes())
        np.testing.assert_array_equal(joined(take(source, len(SIGNAL))), SIGNAL)


@pytest.mark.parametrize(("pattern", "kind"), [("push", zmq.PULL), ("pub", zmq.SUB), ("rep", zmq.REQ)])
def test_the_sink_can_connect(address, pattern, kind):
    with (
        bare(kind) as receiver,
        started(GnuRadioSink, pattern=pattern, address=address, bind=False, tags=True) as sink,
    ):
        receiver.bind(address)
        if kind == zmq.REQ:
            receiver.send(b"\xff\0\0\0")
        if kind == zmq.SUB:
            receiver.subscribe(b"")
            while not receiver.poll(10):  # A bound SUB socket sends its subscription only while it is polled.
                sink.retune(wait=False)
                sink.process(Samples(samples=SIGNAL[:9]))
        else:
            sink.process(Samples(samples=SIGNAL[:9]))
        message = receiver.recv()
    assert message[read_header(message).size :] == SIGNAL[:9].tobytes()


def test_requests_go_on_after_the_peer_restarts(address):
    with started(GnuRadioSource, pattern="req", address=address, bind=True) as source:
        for _ in range(2):
            with bare(zmq.REP) as sender:
                sender.connect(address)
                while not sender.poll(10):
                    source.produce()
                sender.recv()
                sender.send(SIGNAL[:4].tobytes())
                assert len(joined(take(source, 4))) == 4


def test_a_silent_peer_is_named_and_then_an_error(address, monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(live_input, "PATIENCE_S", 0)
    with started(GnuRadioSource, address=address, bind=True, timeout_s=0) as source:
        assert source.produce() is None
        assert "ZMQ PUSH Sink that connects" in caplog.text
        source.retune(timeout_s=0.01)
        with pytest.raises(RunError, match="is its flowgraph running"):
            source.produce()


def test_silence_after_samples_ends_the_stream_without_a_warning(address, caplog):
    with started(GnuRadioSource, address=address, bind=True) as source, bare(zmq.PUSH) as sender:
        sender.connect(address)
        sender.send(SIGNAL.tobytes())
        take(source, len(SIGNAL))
        source.retune(end_after_s=0.01)
        assert source.produce() is None
        assert source.ended
    assert not caplog.text


def test_channel_order_and_swapped_iq(address):
    wiring = {"channel_order": "2,0,1", "swap_iq": True}
    with started(GnuRadioSource, address=address, bind=True, **wiring) as source, bare(zmq.PUSH) as sender:
        sender.connect(address)
        sender.send(SIGNAL.tobytes())
        assert joined(take(source, len(SIGNAL)))[7].tolist() == [2 + 7j, 7j, 1 + 7j]


def test_a_subscriber_without_tags_says_that_it_cannot_see_losses(address, caplog):
    with started(GnuRadioSource, pattern="sub", address=address) as source, bare(zmq.XPUB) as sender:
        sender.bind(address)
        sender.recv()
        sender.send(SIGNAL.tobytes())
        take(source, len(SIGNAL))
    assert source.live
    assert source.counters["uncounted_losses"]
    assert "Pass Tags" in caplog.text


def test_without_tags_a_new_connection_is_a_restart(address):
    frames = []
    with started(GnuRadioSource, address=address, bind=True) as source:
        for _ in range(2):
            with bare(zmq.PUSH) as sender:
                sender.connect(address)
                sender.send(SIGNAL.tobytes())
                frames += take(source, len(SIGNAL))
    assert [(each.gap, each.tuned_at) for each in frames] == [(False, 0), (True, len(SIGNAL))]


@pytest.mark.parametrize(
    ("keeps_up", "live", "warns"), [(False, None, True), (True, None, False), (False, False, False)]
)
def test_a_lasting_backlog_names_keep_up(address, monkeypatch, caplog, keeps_up, live, warns):
    monkeypatch.setattr(live_input, "PATIENCE_S", 0)
    monkeypatch.setattr(live_input.Backlog, "BYTES", 0)
    with started(GnuRadioSource, address=address, bind=True, live=live) as source, bare(zmq.PUSH) as sender:
        source.reader_keeps_up = keeps_up
        sender.connect(address)
        sender.send(bytes(8 * CHANNELS * 2**17))
        assert source._link._socket.poll(60_000)
        source.produce()
    assert ("framer.keep_up" in caplog.text) == warns


@pytest.mark.parametrize("pattern", ["push", "pub", "rep"])
def test_a_sink_with_no_peer_fails_or_counts_drops(address, pattern):
    with started(GnuRadioSink, pattern=pattern, address=address, wait=False, timeout_s=0.01) as sink:
        sink.process(Samples(samples=SIGNAL))
        assert sink.counters["dropped"] == 1
        sink.retune(wait=True)
        with pytest.raises(RunError, match="is its flowgraph running"):
            sink.process(Samples(samples=SIGNAL))


def test_bad_addresses_are_refused(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        GnuRadioSource(address="127.0.0.1:5555")
    with (
        started(GnuRadioSink, address=address),
        pytest.raises(InputError, match="bind = false"),
        started(GnuRadioSource, address=address, bind=True),
    ):
        pass
