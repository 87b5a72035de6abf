import threading

import msgpack
import numpy as np
import pytest
import zmq

from scattermap.blocks import InputError, RunError, SparsityMap
from scattermap.flowgraphs import Flowgraph, run


def threshold(socket):
    """Knows only the documented format. Its first answer is malformed and its second is empty."""
    for sweep in range(3):
        assert socket.poll(60_000)
        first, power = socket.recv_multipart()
        header = msgpack.unpackb(first)
        header |= {"kind": "SparsityMap", "bases": []}
        header["arrays"].append(header["arrays"][0] | {"name": "mask", "dtype": "|b1"})
        mask = np.frombuffer(power, "<f4") > 100
        socket.send_multipart([[b"junk"], [b""], [msgpack.packb(header), power, mask.tobytes()]][sweep])


def with_external(address, *settings):
    graph = Flowgraph.load("paper")
    graph.add("detector", "external", address=address, takes="Profile", gives="SparsityMap")
    graph.override(settings)
    return graph


def test_a_program_that_speaks_the_wire_format_is_a_block():
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        graph = with_external(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
        program = threading.Thread(target=threshold, args=[socket])
        program.start()
        summary = run(graph, sweeps=3, in_process=True)
        program.join()
    found = summary.latest(SparsityMap)
    assert found.sweep == 2
    assert found.mask.any()
    np.testing.assert_array_equal(found.mask, found.power > 100)
    assert summary.as_dict()["blocks"]["detector"]["counters"] == {"malformed": 1, "dropped": 1}


def test_a_silent_program_ends_the_run():
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with pytest.raises(RunError, match="'detector' failed: no reply"):
            run(with_external(address, "detector.timeout_s=0.05"), sweeps=1, in_process=True)


def test_an_address_beyond_this_machine_is_refused():
    with pytest.raises(InputError, match=r"detector\.address: this link has no encryption"):
        with_external("tcp://elsewhere.invalid:5000").check()
