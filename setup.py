"""Builds the compiled modules. They are optional: without a compiler the package still installs."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

extensions = cythonize(
    [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=["-O3"])
        for path in sorted(Path("idnc_net").rglob("*.pyx"))
    ],
    build_dir="build",
    language_level=3,
)
for extension in extensions:
    extension.optional = True  # cythonize drops this flag

setup(ext_modules=extensions)
