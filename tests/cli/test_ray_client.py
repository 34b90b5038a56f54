"""Reaching a Ray cluster from outside. test_sweep.py runs trials on a real one."""

import importlib.util
import signal
import socket
import sys
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.signals import Stopped, stopping_on_signals
from memtorch_eqprop.sweeps.cluster import Cluster
from memtorch_eqprop.sweeps.deaths import Cause

ray = pytest.importorskip("ray")


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def test_the_clients_address_reaches_ray_whole_and_its_refusal_is_explained(monkeypatch):
    """Ray's own client server misses its deadline on a busy machine, so a stand-in answers."""
    addresses = []

    def refuse(address, **_):
        addresses.append(address)
        raise ConnectionError("ray client connection timeout")

    monkeypatch.setattr(ray, "init", refuse)
    with socket.create_server(("127.0.0.1", 0)) as listening:
        address = f"ray://127.0.0.1:{listening.getsockname()[1]}"
        with pytest.raises(InputError, match=r"connection timeout.*ray://HOST:10001"):
            Cluster(address, 1)
    assert addresses == [address]


@pytest.fixture
def head(monkeypatch):
    """Stands for a cluster. Each connection raises the next of `refusals`, if there is one, and
    each task ends with the next of `endings`."""
    head = SimpleNamespace(refusals=[], endings=[], connections=0)

    def init(*_, **__):
        head.connections += 1
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(number))  # as Ray's does
        if head.refusals:
            raise head.refusals.pop(0)

    def submit(*_):
        ending, future = head.endings.pop(0), Future()
        (future.set_exception if isinstance(ending, Exception) else future.set_result)(ending)
        return SimpleNamespace(future=lambda: future)

    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    monkeypatch.setattr(ray, "remote", lambda **_: lambda _: SimpleNamespace(remote=submit))
    with socket.create_server(("127.0.0.1", 0)) as listening, stopping_on_signals():
        head.address = f"ray://127.0.0.1:{listening.getsockname()[1]}"
        yield head


def test_an_aborted_connection_is_tried_three_times(head):
    head.refusals = [ConnectionAbortedError("Initialization failure from server:\nslow")] * 5
    with pytest.raises(InputError, match=r"aborted the connection 3 times \(slow\)"):
        Cluster(head.address, 1)
    Cluster(head.address, 1)
    assert head.connections == 6


def test_a_connection_that_breaks_is_made_anew_or_ends_the_search(head):
    cluster = Cluster(head.address, 1)
    head.endings = [ConnectionError("broken"), "result", ConnectionError("broken")]
    assert cluster(None).cause is Cause.LOST and cluster(None) == "result"
    assert head.connections == 2
    head.refusals = [ConnectionError("timeout")]
    assert cluster(None).cause is Cause.LOST
    with pytest.raises(InputError, match="No Ray cluster answers"):
        cluster(None)


def test_each_of_rays_errors_is_a_death_of_its_own_kind(head):
    errors, cluster = ray.exceptions, Cluster(head.address, 1)
    head.endings = [errors.OutOfMemoryError("x"), errors.WorkerCrashedError()]
    head.endings += [errors.NodeDiedError("x")]
    assert [cluster(None).cause for _ in range(3)] == [Cause.MEMORY, Cause.KILLED, Cause.LOST]
    cluster.close()
    assert cluster(None).cause is Cause.LOST  # and it has submitted nothing


def test_sigterm_stops_the_command_as_it_does_without_ray(head):
    Cluster(head.address, 1)
    with pytest.raises(Stopped):
        signal.raise_signal(signal.SIGTERM)
    head.refusals = [SystemExit(signal.SIGTERM)]  # it came while Ray was connecting
    with pytest.raises(Stopped):
        Cluster(head.address, 1)


@pytest.mark.skipif(not hasattr(ray.exceptions, "AuthenticationError"), reason="Ray has no tokens")
def test_a_refused_token_is_named_and_not_tried_again(head):
    head.refusals = [ray.exceptions.AuthenticationError("invalid")]
    with pytest.raises(InputError, match="ray get-auth-token"):
        Cluster(head.address, 1)
    assert head.connections == 1


def test_a_closed_port_brings_both_forms_of_address(port):
    with pytest.raises(InputError, match="From outside, give ray://HOST:10001"):
        Cluster(f"127.0.0.1:{port}", 1)


def test_a_ray_without_its_client_is_named(port, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "grpc" else find(n))
    with pytest.raises(InputError, match=r"needs Ray's client.*\[ray\]"):
        Cluster(f"ray://127.0.0.1:{port}", 1)
