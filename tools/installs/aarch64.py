"""Build the wheel for aarch64, and test its compiled modules against their twins under QEMU."""

import shutil
import sys
import zipfile
from pathlib import Path

from installs.steps import DEBIAN, DIST, PIP, PROJECT, passed, require, run

_PYTHON = "3.11"  # that of DEBIAN
_PLATFORMS = [f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_28", "_2_34")]
_FOR_TESTS = ("setuptools>=77", "Cython", "hypothesis", "pytest-asyncio", "pytest-timeout")
# None of them opens a socket: QEMU lacks the options for multicast.
_TESTS = (
    "tests/coding/test_linear.py",
    "tests/coding/test_xor.py",
    "tests/coding/test_schedulers.py",
    "tests/protocol/decoding/test_cache.py",
    "tests/storage/format/test_catalog.py",
    "tests/protocol/wire/test_headers.py",
    "tests/protocol/wire/test_report.py",
)
# The first needs a package that is not installed here. The second starts a Python outside QEMU.
_LEFT_OUT = "not galois and not without_the_compiled_modules"
_IS_NEON = "from idnc_net.coding import _gf256; assert _gf256.KERNELS[-1] == 'neon'"


def check(repository: Path, scratch: Path) -> None:
    require(
        mmdebstrap="mmdebstrap",
        qemu_user_static="qemu-aarch64-static",
        gcc_aarch64_linux_gnu="aarch64-linux-gnu-gcc",
    )
    root, libraries = scratch / "root", scratch / "libraries"
    packages = "--include=python3,libpython3-dev,libstdc++6"
    run("mmdebstrap", "--variant=extract", "--arch=arm64", packages, DEBIAN, root, cwd=scratch)
    # This also shows that every dependency has a wheel for aarch64.
    wheels = ("--only-binary=:all:", f"--python-version={_PYTHON}", *_PLATFORMS, "--no-compile")
    needed = [each.partition(";")[0] for each in PROJECT["dependencies"]] + [*_FOR_TESTS]
    run(sys.executable, *PIP, "install", *wheels, f"--target={libraries}", *needed, cwd=scratch)

    python = ("qemu-aarch64-static", "-L", root, root / f"usr/bin/python{_PYTHON}")
    # The emulated Python starts this machine's cross compiler, which runs at full speed.
    env = {"PYTHONPATH": str(libraries), "PYTHONDONTWRITEBYTECODE": ""}
    env["CPPFLAGS"] = f"-I{root}/usr/include/python{_PYTHON} -idirafter {root}/usr/include"
    run(sys.executable, "setup.py", "--version", cwd=repository)  # runs Cython, unemulated
    run(*python, "setup.py", "--quiet", "bdist_wheel", cwd=repository, env=env)
    (wheel,) = repository.glob("dist/*aarch64.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(repository)
    sources = (path.relative_to(repository) for path in repository.glob("idnc_net/**/*.pyx"))
    imports = [f"import {'.'.join(path.with_suffix('').parts)}" for path in sources]
    run(*python, "-c", "\n".join([*imports, _IS_NEON]), cwd=repository, env=env)
    options = ("-q", "--timeout=0", "-k", _LEFT_OUT)
    said = run(*python, "-m", "pytest", *options, *_TESTS, cwd=repository, env=env)
    DIST.mkdir(exist_ok=True)
    passed(f"{shutil.copy(wheel, DIST)}: {said.splitlines()[-1]}")
