"""Which kernels are compiled. A kernel is an inner loop in Cython, with a slower twin in Python."""

from importlib import import_module

MODULES = (
    "coding._branch",
    "coding._gf256",
    "coding._planner",
    "coding._xor",
    "protocol.blocks._runs",
    "protocol.decoding._absorb",
    "protocol.wire._headers",
    "protocol.wire._sealing",
    "storage.format._chunks",
)


def _loads(module: str) -> bool:
    try:
        import_module(f"{__package__}.{module}")
    except ImportError:
        return False
    return True


def kernels() -> dict[str, bool]:
    """Each one's name, and whether it is compiled."""
    return {module.rpartition("._")[2]: _loads(module) for module in MODULES}


def not_compiled() -> list[str]:
    return [name for name, compiled in kernels().items() if not compiled]
