"""Build with clang, and run the tests on a 32-bit Python, as many Raspberry Pis have."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from installs.steps import PIP, CheckFailed, passed, require, run

# The first Debian with numpy 2. PyPI has no numpy for 32-bit Linux.
_DEBIAN, _PYTHON = "trixie", "3.13"
_FROM_DEBIAN = "cryptography networkx numpy psutil rich uvloop yaml zstandard hypothesis setuptools"
_FROM_PYPI = (
    "asyncio-dgram blake3 inotify-simple msgpack shtab "
    "Cython pytest-asyncio pytest-timeout pytest-xdist"
)
# These compare each kernel with its twin in Python.
_KERNEL_TESTS = (
    "tests/coding",
    "tests/protocol/wire",
    "tests/protocol/decoding",
    "tests/storage/format",
)
# Real and simulated transfers of each kind. The largest simulated groups do not fit in 32 bits.
_TRANSFER_TESTS = (
    "tests/cli/test_commands.py",
    "tests/net/test_reader.py",
    "tests/net/test_interfaces.py",
    "tests/one_way",
    "tests/protocol/schedule/test_linear_repair.py",
    "tests/storage/test_content.py",
    "tests/storage/test_transfers.py",
)
# These need packages that are not installed there.
_LEFT_OUT = "not galois and not metrics"
_STRICT = {"IDNC_REQUIRE_KERNELS": "1"}


def _build_and_test(python: Path, clone: Path, env: dict[str, str], *tests: str) -> str:
    env = {**env, "PYTHONPATH": str(clone)}  # for the commands that the tests start
    run(python, "setup.py", "--quiet", "build_ext", "--inplace", cwd=clone, env={**env, **_STRICT})
    version = run(python, "-m", "idnc_net.cli.send", "--version", cwd=clone, env=env)
    if "not compiled" in version:
        raise CheckFailed(version)
    said = run(python, "-m", "pytest", "-q", "-n", "auto", *tests, cwd=clone, env=env)
    return said.splitlines()[-1]


def make_32_bit_python(folder: Path) -> Path:
    """Debian's own, unpacked in `folder` and started through its loader. It needs no root."""
    root, libraries, python = folder / "root", folder / "libraries", folder / "python3"
    packages = ["python3", "libpython3-dev", "libgcc-14-dev", "libstdc++6"]
    packages += [f"python3-{name}" for name in _FROM_DEBIAN.split()]
    options = ("--variant=extract", "--arch=i386", f"--include={','.join(packages)}")
    run("mmdebstrap", *options, _DEBIAN, root, cwd=folder)
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")
    platforms = [f"--platform=manylinux{glibc}_i686" for glibc in ("1", "2010", "2014", "_2_28")]
    wheels = ("--only-binary=:all:", f"--python-version={_PYTHON}", *platforms, "--no-compile")
    needed = _FROM_PYPI.split()
    run(sys.executable, *PIP, "install", *wheels, f"--target={libraries}", *needed, cwd=folder)
    system = root / "usr/lib/i386-linux-gnu"
    search = os.pathsep.join(str(system / each) for each in ("", "blas", "lapack"))
    loader = [system / "ld-linux.so.2", "--library-path", search, "--argv0", python]
    imports = shlex.quote(f"{libraries}:{root}/usr/lib/python3/dist-packages")
    python.write_text(
        f"#!/bin/sh\nunset PYTHONDONTWRITEBYTECODE\n"
        f"CRYPTOGRAPHY_OPENSSL_NO_LEGACY=1 PYTHONHOME={shlex.quote(f'{root}/usr')} "
        f"PYTHONPATH=${{PYTHONPATH:+$PYTHONPATH:}}{imports} "
        f'exec {shlex.join(map(str, [*loader, root / f"usr/bin/python{_PYTHON}"]))} "$@"\n'
    )
    python.chmod(0o755)
    return python


def compiler_for_32_bits(folder: Path) -> dict[str, str]:
    compiler = f"clang --target=i686-linux-gnu --sysroot={folder}/root"
    headers = f"-I{folder}/root/usr/include/python{_PYTHON}"
    return {"CC": compiler, "LDSHARED": f"{compiler} -shared", "CFLAGS": f"-O1 {headers}"}


def check_clang(repository: Path, scratch: Path) -> None:
    require(clang="clang")
    clone = shutil.copytree(repository, scratch / "clang")
    env = {"CC": "clang", "LDSHARED": "clang -shared"}
    result = _build_and_test(Path(sys.executable), clone, env, *_KERNEL_TESTS)
    passed(f"clang: {result}")


def check(repository: Path, scratch: Path) -> None:
    require(clang="clang", mmdebstrap="mmdebstrap")
    check_clang(repository, scratch)
    python, env = make_32_bit_python(scratch), compiler_for_32_bits(scratch)
    tests = ("-k", _LEFT_OUT, *_KERNEL_TESTS, *_TRANSFER_TESTS)
    passed(f"32 bits: {_build_and_test(python, repository, env, *tests)}")
