"""Builds the kernels. Each has a twin in Python, so the package installs without a compiler too.

With IDNC_REQUIRE_KERNELS=1, a kernel that does not compile fails the build.
"""

import os
import re
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    def build_extensions(self):
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()
        paths = {each.name: self.get_ext_fullpath(each.name) for each in self.extensions}
        if failed := ", ".join(name for name, path in paths.items() if not os.path.exists(path)):
            if os.environ.get("IDNC_REQUIRE_KERNELS") == "1":
                sys.exit(f"error: these kernels did not compile: {failed}")
            print(f"warning: not compiled, and so much slower: {failed}", file=sys.stderr)


# The inner loops gain from vectorising. A level in CFLAGS wins: -O0 builds several times faster.
# Debugging symbols would take a quarter of the time.
level_given = any(flag.startswith("-O") for flag in os.environ.get("CFLAGS", "").split())
flags = [] if level_given else ["-O3", "-g0"]
# The default arithmetic of 32-bit x86 keeps extra digits, and would break ties unlike the twins.
if re.match(r"i\d86", sysconfig.get_config_var("HOST_GNU_TYPE") or ""):
    flags += ["-msse2", "-mfpmath=sse"]

extensions = cythonize(
    [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=flags)
        for path in sorted(Path("idnc_net").rglob("*.pyx"))
    ],
    build_dir="build",
    language_level=3,
)
for extension in extensions:
    extension.optional = True  # cythonize drops this flag

setup(ext_modules=extensions, cmdclass={"build_ext": BuildKernels})
