"""Keeps every test off the machine's real interfaces, and makes property tests repeatable."""

import ctypes
import os
import shutil
import subprocess
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

CLONE_NEWNET = 0x40000000

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def enter_private_network():
    """Move this process, and so all that it starts, to a namespace that has only loopback."""
    if os.geteuid() != 0 or not shutil.which("ip") or ctypes.CDLL(None).unshare(CLONE_NEWNET):
        return False
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    return True


ISOLATED = enter_private_network()


def prefer_memory_for_files():
    """Every transfer ends with a sync, which on a busy disk takes longer than the test."""
    with suppress(OSError):
        shm = os.statvfs("/dev/shm")
        if shm.f_bavail * shm.f_frsize > 4 << 30 and not shm.f_flag & os.ST_NOEXEC:
            os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")


prefer_memory_for_files()


def pytest_runtest_setup(item):
    if item.get_closest_marker("netns") and not (
        ISOLATED and all(map(shutil.which, ("nft", "ethtool", "tc")))
    ):
        reason = "needs root, iproute2, nftables and ethtool to build network namespaces"
        if os.environ.get("IDNC_REQUIRE_NETNS"):
            pytest.fail(reason)
        pytest.skip(reason)
