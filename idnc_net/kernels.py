"""Which kernels are compiled. A kernel is an inner loop in Cython, with a slower twin in Python."""

from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path


def kernels() -> dict[str, bool]:
    """Each one's name, and whether it loads. A bundle has the modules without their sources."""
    package, found = Path(__file__).parent, {}
    for path in sorted(package.rglob("_[!_]*")):
        if path.name.endswith((".pyx", *EXTENSION_SUFFIXES)):
            name = path.name.partition(".")[0]
            try:
                import_module(".".join([*path.parent.relative_to(package.parent).parts, name]))
                found[name[1:]] = True
            except ImportError:
                found[name[1:]] = False
    return found


def not_compiled() -> list[str]:
    return [name for name, compiled in kernels().items() if not compiled]
