"""The dashboard's server, over real sockets."""

import base64
import json
import socket
import subprocess
from contextlib import ExitStack
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from chains import until
from studies import launched

from scattermap.blocks import Beams, InputError, SparsityMap, System
from scattermap.flowgraphs import Flowgraph, start
from scattermap.tools.dashboard import drawings, serve
from scattermap.tools.dashboard.scores import POINTS, Series

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def served():
    graph = Flowgraph.load("paper")
    graph.override(["system.antennas=32", "system.users=2", "run.pace=20"])
    with start(graph, in_process=True) as chain, serve(chain) as address:
        until(lambda: chain.status()["sweeps"])
        yield chain, urlsplit(address)


def ask(address, path, body=None, headers=None):
    connection = HTTPConnection(address.netloc, timeout=20)
    connection.request("GET" if body is None else "POST", path, body, headers or {})
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def setting(key, value):
    return json.dumps({"key": key, "value": value})


def test_it_listens_on_loopback_alone(served):
    listening = [each for each in psutil.Process().net_connections() if each.status == psutil.CONN_LISTEN]
    assert [each.laddr.ip for each in listening if each.laddr.port == served[1].port] == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("secret", "headers"),
    [(False, {}), (True, {"Origin": "http://example.test"}), (True, {"Host": "example.test"})],
    ids=["another user", "a foreign page", "a rebound name"],
)
def test_only_the_owners_page_is_admitted(served, secret, headers):
    chain, address = served
    folder = address.path if secret else "/guess/"
    assert ask(address, folder + "state", headers=headers)[0] == 403
    assert ask(address, folder + "set", setting("source.snr_db", 1), JSON | headers)[0] == 403
    assert chain.params()["source"]["snr_db"] == 30


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (setting("detector.type", "own.py:Own"), "cannot be changed"),
        (setting("source.channel", "rays.csv"), "cannot be changed"),
        (setting("system.users", 3), "cannot be changed"),
        (setting("scanner.method", "best"), "one of amf, mf"),
        (setting("source.snr_db", "loud"), "should be a number"),
        (setting("detector.false_alarm", 2), "less than 1"),
        ('{"key": "source.snr_db", "value": NaN}', "finite"),
        ("[" * 3000, "JSON object"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_change_is_refused_with_its_cause(served, body, message):
    chain, address = served
    before = chain.params()
    status, text = ask(address, address.path + "set", body, JSON)
    assert status == 400 and message in text and chain.params() == before


def test_only_the_pages_own_files_are_served(served):
    address = served[1]
    assert [ask(address, address.path + name)[0] for name in ("", "server.py", "../cli.py")] == [
        200,
        404,
        404,
    ]


def test_clients_that_stall_hold_up_neither_the_chain_nor_another_page(served):
    chain, address = served
    with ExitStack() as stack:
        for request in [f"GET {address.path}state HTTP/1.0\r\nHost: localhost\r\n\r\n", "GET /"] * 4:
            stack.enter_context(socket.create_connection((address.hostname, address.port))).sendall(
                request.encode()
            )
        sweeps = chain.status()["sweeps"]
        until(lambda: chain.status()["sweeps"] > sweeps + 5)
        state = json.loads(ask(address, address.path + "state")[1])
    assert state["found"] == [0, 1] and state["totals"]["dropped"] == 0


def test_a_port_in_use_is_named(served):
    with pytest.raises(InputError, match=f"port {served[1].port}"), serve(served[0], served[1].port):
        pass


def test_the_command_prints_an_address_that_works():
    command = ["run", "paper", "--in-process", "--dashboard", "--json"]
    with launched("scattermap.tools", *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        address = urlsplit(process.stderr.readline().removeprefix("dashboard: ").strip())
        assert json.loads(ask(address, address.path + "state")[1])["title"] == "paper"
        process.terminate()
        assert "sweeps" in json.loads(process.communicate(timeout=60)[0]) and process.returncode == 0


def unpacked(text, dtype):
    return np.frombuffer(base64.b64decode(text), dtype)


def test_a_shrunken_map_keeps_a_lone_cell_and_places_its_mark():
    system = System(users=2, angles=1000, taps=100)
    power = np.ones((2, 1000, 100))
    power[1, 503, 77] = 1000
    drawn = drawings.maps(SparsityMap(power=power, mask=power > 1, noise_power=1.0), None, system, range(2))
    levels = unpacked(drawn["levels"], "u1").reshape(2, *drawn["shape"])
    assert np.argwhere(levels > 200).tolist() == [[1, 503 * 180 // 1000, 77 * 48 // 100 + 1]]
    angle = system.angles_deg[503]
    np.testing.assert_allclose(
        unpacked(drawn["marks"], "<f4"), [1, 77, angle - 0.045, angle + 0.045], atol=1e-5
    )


def test_a_beam_pattern_peaks_where_the_beam_points(served):
    system = System(antennas=32, users=2)
    beams = Beams(**vars(served[0].latest(Beams)) | {"weights": system.steering(np.linspace(-40, 30, 8)).T})
    levels = unpacked(drawings.beam_patterns(beams, system)["levels"], "u1").reshape(8, -1)
    peaks = [-45 + 90 * np.flatnonzero(row == 255).mean() / len(row) for row in levels]
    np.testing.assert_allclose(peaks, np.linspace(-40, 30, 8), atol=0.3)


def test_a_long_run_keeps_few_points_that_pool_exactly():
    series = Series(np.inf)
    for sweep in range(10_000):
        series.add(sweep, sweep, 1)
    points = series.points("x")
    assert len(points) <= POINTS and points[:2] == [(0, 63.5), (128, 191.5)]
