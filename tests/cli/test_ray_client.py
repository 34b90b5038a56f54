"""Reaching a Ray cluster from outside. test_sweep.py runs trials on a real one."""

import importlib.util
import socket

import pytest

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.sweeps.cluster import Cluster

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


def test_a_closed_port_brings_both_forms_of_address(port):
    with pytest.raises(InputError, match="From outside, give ray://HOST:10001"):
        Cluster(f"127.0.0.1:{port}", 1)


def test_a_ray_without_its_client_is_named(port, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "grpc" else find(n))
    with pytest.raises(InputError, match=r"needs Ray's client.*\[ray\]"):
        Cluster(f"ray://127.0.0.1:{port}", 1)
