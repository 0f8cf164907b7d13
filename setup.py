"""Builds the compiled modules. They are optional: without a compiler the package still installs."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# The inner loops gain from vectorising. A level in CFLAGS wins: -O0 builds several times faster.
level_given = any(flag.startswith("-O") for flag in os.environ.get("CFLAGS", "").split())
flags = [] if level_given else ["-O3"]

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

setup(ext_modules=extensions)
