"""Runs the commands on the hosts of a Lan, and rewires those."""

import sys

from tests.virtual import random_bytes

DATA = random_bytes(1_000_000)


def recv(lan, host, *arguments):
    process = start(lan, host, "recv", "--output", lan.folder / host, *arguments)
    process.wait_for("listening", 60)
    return process


def send(lan, *arguments, host="sender", name="image"):
    (lan.folder / name).write_bytes(DATA)
    return start(lan, host, "send", lan.folder / name, *arguments)


def has_copy(lan, host, name="image"):
    path = lan.folder / host / name
    return path.exists() and path.read_bytes() == DATA


def ip(lan, host, *commands):
    for command in commands:
        lan.run(host, "ip", *command.split())


def add_dead_end(lan, host):
    """A second interface, with nobody behind it."""
    ip(
        lan,
        host,
        "link add wan0 type veth peer name nowhere",
        "address add 198.19.0.1/24 dev wan0",
        "link set nowhere up",
        "link set wan0 up",
    )


def plug_in(lan, host, address):
    """A new interface, eth1, in place of a deleted eth0."""
    ip(lan, "switch", f"link add {host} type veth peer name eth1 netns {lan.namespace(host)}")
    ip(lan, "switch", f"link set {host} master front up")
    ip(lan, host, f"address add {address}/16 dev eth1", "link set eth1 up")


def start(lan, host, program, *arguments):
    command = [sys.executable, "-m", f"idnc_net.cli.{program}", "--json", *map(str, arguments)]
    return lan.spawn(host, command)
