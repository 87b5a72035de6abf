import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest
import zmq
from chains import (  # noqa: F401
    PATIENCE_S,
    assert_accounted,
    background,
    drained,
    flows,
    is_gone,
    line,
    runtime,
    saved,
    until,
    values,
)

from scattermap.blocks import InputError
from scattermap.flowgraphs import connect, run, start
from scattermap.flowgraphs.engine.graph.placement import Address
from scattermap.flowgraphs.engine.net.keys import make_keys, read_keys
from scattermap.flowgraphs.engine.net.sockets import Network

pytestmark = pytest.mark.usefixtures("runtime")


def free_ports(count):
    """The first of `count` free ports in a row, below the range that the system hands out."""
    for first in range(20000 + os.getpid() % 500 * 20, 32000, count):
        with ExitStack() as stack:
            try:
                for port in range(first, first + count):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
        return first


def spread(folder, main=None, other=None):
    """The middle block has a replica on each host."""
    port = free_ports(10)
    graph = line(gain=2, pause_s=0.005)
    make_keys(folder / "keys.toml")
    graph.set("run.key_file", str(folder / "keys.toml"))
    graph.hosts = {"main": main or f"127.0.0.1:{port}", "other": other or f"127.0.0.1:{port + 5}"}
    graph.set("place.middle.host", ["main", "other"])
    return graph


@pytest.mark.parametrize("first", ["host", "main"])
def test_hosts_start_in_any_order_and_give_the_same_results(tmp_path, first):
    graph = spread(tmp_path)
    with ExitStack() as stack:
        chain = stack.enter_context(start(graph, sweeps=20)) if first == "main" else None
        host = stack.enter_context(background("host", saved(graph, tmp_path), "other"))
        assert "waiting for the main host" in host.stderr.readline()
        summary = (chain or stack.enter_context(start(graph, sweeps=20))).wait(PATIENCE_S)
        assert host.wait(PATIENCE_S) == 0
    assert values(summary.history) == list(range(0, 40, 2))
    assert [copy["host"] for copy in summary.as_dict()["blocks"]["middle"]["replicas"]] == ["main", "other"]


def test_a_host_that_is_killed_can_join_again(tmp_path):
    graph = spread(tmp_path)
    path = saved(graph, tmp_path)
    with start(graph) as chain:
        with background("host", path, "other"):
            flows(chain, 10)
        with background("host", path, "other"):
            until(lambda: chain.status()["restarts"])
            flows(chain, 20)
            summary = drained(chain)
    assert values(summary.history) == sorted(set(values(summary.history)))
    assert_accounted(summary.as_dict())


def test_a_host_ends_when_the_main_supervisor_is_killed(tmp_path):
    path = saved(spread(tmp_path), tmp_path)
    with background("run", path) as main, background("host", path, "other") as host:
        assert "waiting" in host.stderr.readline() and "running middle#2" in host.stderr.readline()
        workers = until(psutil.Process(host.pid).children)
        main.kill()
        assert host.wait(PATIENCE_S) == 1
        assert "is gone" in host.stderr.read()
    assert all(is_gone(worker.pid) for worker in workers)


def test_only_a_peer_with_the_key_gets_through(tmp_path):
    make_keys(tmp_path / "ours")
    make_keys(tmp_path / "theirs")
    ours, theirs = read_keys(tmp_path / "ours"), read_keys(tmp_path / "theirs")
    address = Address("127.0.0.1", free_ports(1))
    with ExitStack() as stack:
        router = stack.enter_context(Network(ours)).listen(
            f"{os.environ['SCATTERMAP_RUNTIME_DIR']}/s", address
        )
        plain = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.DEALER))
        plain.linger = 0
        plain.connect(f"tcp://{address.host}:{address.port}")
        plain.send(b"no key")
        for keys in (theirs, ours._replace(client=theirs.client)):
            stack.enter_context(Network(keys)).call(address).send(b"wrong key")
        with socket.create_connection(address) as browser:
            browser.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n" + b"x" * 200)
        stack.enter_context(Network(ours)).call(address).send(b"right key")
        assert router.poll(1000 * PATIENCE_S)
        assert router.recv_multipart()[1] == b"right key"
        assert not router.poll(300)


def test_a_missing_or_exposed_key_and_a_taken_port_are_refused(tmp_path):
    graph = spread(tmp_path)
    host, port = graph.hosts["main"].split(":")
    with socket.create_server((host, int(port))), pytest.raises(InputError, match="cannot listen on"):
        run(graph)
    (tmp_path / "keys.toml").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        run(graph)
    (tmp_path / "keys.toml").unlink()
    with pytest.raises(InputError, match="scattermap keys"):
        run(graph)


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True, timeout=PATIENCE_S)


@contextmanager
def two_namespaces():
    if os.getuid() != 0 or not shutil.which("ip"):
        pytest.skip("network namespaces need root and the ip command")
    names = [f"scattermap-{os.getpid()}-{side}" for side in "ab"]
    with ExitStack() as stack:
        try:
            for name in names:
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "wire", "netns", names[1])
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system does not allow network namespaces: {error.stderr.decode().strip()}")
        for number, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.77.0.{number}/24", "dev", "wire")
            ip("-n", name, "link", "set", "wire", "up")
        yield names


def test_a_link_between_two_namespaces_is_cut_and_restored(tmp_path):
    path = saved(spread(tmp_path, "10.77.0.1:5600", "10.77.0.2:5600"), tmp_path)
    with (
        two_namespaces() as (left, right),
        background("host", path, "other", prefix=["ip", "netns", "exec", right]) as host,
        background("run", path, "--json", prefix=["ip", "netns", "exec", left]) as main,
    ):
        until(lambda: any(psutil.Process(main.pid).children()))
        chain = connect(main.pid)
        flows(chain, 10)
        ip("-n", right, "link", "set", "wire", "down")
        assert any("its link is silent" in text for text in main.stderr)
        time.sleep(1)  # By then the connections have been given up as well.
        ip("-n", right, "link", "set", "wire", "up")
        flows(chain, 20)
        chain.set("middle.gain", 3)
        chain.stop()
        status = json.loads(main.stdout.read())
        assert (main.wait(PATIENCE_S), host.wait(PATIENCE_S)) == (0, 0)
    assert_accounted(status)
    assert status["restarts"] == 0
    assert status["blocks"]["source"]["sweeps"] == status["blocks"]["meter"]["frames_in"] + status["lost"]
