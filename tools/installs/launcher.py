"""The standalone bundle's one program, which is the command that its name says."""

import os
import sys
from importlib import import_module

COMMANDS = ("send", "recv", "key")

if __name__ == "__main__":
    # PyInstaller points this at the bundle, whose libraries would break a hook's program.
    os.environ.pop("LD_LIBRARY_PATH", None)
    if (original := os.environ.pop("LD_LIBRARY_PATH_ORIG", None)) is not None:
        os.environ["LD_LIBRARY_PATH"] = original
    command = os.path.basename(sys.argv[0]).removeprefix("idnc-")
    if command not in COMMANDS:
        sys.exit(f"call this program as one of {', '.join(f'idnc-{name}' for name in COMMANDS)}")
    sys.exit(import_module(f"idnc_net.cli.{command}").main())
