"""Whether the compiled modules were built. Each has a portable twin with the same results."""

from importlib import import_module


def _load() -> bool:
    try:
        for name in ("_branch", "_gf256", "_planner", "_xor"):
            import_module(f"{__package__}.{name}")
    except ImportError:
        return False
    return True


AVAILABLE = _load()
