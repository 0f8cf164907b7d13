"""Build the image with podman, and run the Compose testbed in a network namespace of its own."""

import json
import os
import ssl
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from installs.steps import DEBIAN, CheckFailed, passed, require, run

RECEIVERS = 5  # not the file's default, so that the variable is tested too
_START_SECONDS = 60
# In a mount namespace, so that the mount which its store makes does not outlive it.
_PODMAN = ("unshare", "--mount", "podman")


def _configure(scratch: Path) -> dict[str, str]:
    """Give podman a store of its own, and settings that need neither systemd nor high limits."""
    (scratch / "networks").mkdir()
    (scratch / "containers.conf").write_text(
        '[containers]\ndefault_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]\n'
        'log_driver = "k8s-file"\n'
        f"[network]\nnetwork_config_dir = {json.dumps(str(scratch / 'networks'))}\n"
        '[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\n'
    )
    (scratch / "storage.conf").write_text(
        f'[storage]\ndriver = "overlay"\nrunroot = {json.dumps(str(scratch / "run"))}\n'
        f"graphroot = {json.dumps(str(scratch / 'store'))}\n"
    )
    return {
        "CONTAINERS_CONF": str(scratch / "containers.conf"),
        "CONTAINERS_STORAGE_CONF": str(scratch / "storage.conf"),
        "DOCKER_HOST": f"unix://{scratch}/podman.sock",
    }


def _make_base(scratch: Path, env: dict[str, str]) -> None:
    """A stand-in for the Dockerfile's base, so that no registry of images is needed."""
    (scratch / "pip.conf").write_text("[global]\ncert = /etc/host-certificates.crt\n")
    certificates = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    hooks = [f"upload {certificates} /etc/host-certificates.crt", "upload pip.conf /etc/pip.conf"]
    options = ["--variant=apt", *(f"--customize-hook={hook}" for hook in hooks)]
    run("mmdebstrap", *options, DEBIAN, "base.tar", cwd=scratch)
    run(*_PODMAN, "import", "base.tar", "localhost/base", cwd=scratch, env=env)


@contextmanager
def _engine(scratch: Path, env: dict[str, str]) -> Iterator[None]:
    """Docker's interface, served by podman from a namespace that reaches no other network."""
    serve = 'ip link set lo up && exec podman system service --time=0 "$DOCKER_HOST"'
    command = ["unshare", "--net", "--mount", "sh", "-c", serve]
    with subprocess.Popen(command, env={**os.environ, **env}, stdin=subprocess.DEVNULL) as service:
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not (scratch / "podman.sock").exists():
                if service.poll() is not None or time.monotonic() > deadline:
                    raise CheckFailed("podman's service did not start")
                time.sleep(0.1)
            yield
        finally:
            service.terminate()


def build(repository: Path, scratch: Path, env: dict[str, str]) -> None:
    _make_base(scratch, env)
    options = ["--network=host", "--build-arg=BASE=localhost/base", "--tag=idnc-net"]
    run(*_PODMAN, "build", *options, "--file=deploy/Dockerfile", ".", cwd=repository, env=env)
    size = run(*_PODMAN, "inspect", "--format={{.Size}}", "idnc-net", cwd=scratch, env=env)
    passed(f"the image builds: {int(size) / 1e6:.0f} MB")


def compose(repository: Path, scratch: Path, env: dict[str, str]) -> None:
    command = ("docker-compose", "--ansi=never", "--file=deploy/compose.yaml")
    env = {**env, "RECEIVERS": str(RECEIVERS), "COMPOSE_HTTP_TIMEOUT": "300"}
    with _engine(scratch, env):
        try:
            said = run(*command, "up", "--exit-code-from=sender", cwd=repository, env=env)
        finally:
            run(*command, "down", cwd=repository, env=env)
    if f"{RECEIVERS} of {RECEIVERS} receivers verified" not in said:
        raise CheckFailed(f"the sender did not serve {RECEIVERS} receivers:\n{said}")
    passed(f"the Compose testbed serves {RECEIVERS} receivers")


def check(repository: Path, scratch: Path) -> None:
    if os.geteuid():
        raise CheckFailed("this check needs root")
    require(podman="podman", runc="runc", docker_compose="docker-compose", mmdebstrap="mmdebstrap")
    env = _configure(scratch)
    build(repository, scratch, env)
    compose(repository, scratch, env)
