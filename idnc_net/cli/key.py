"""The idnc-key command."""

import argparse
import base64
import os
import secrets
import socket
import sys
from contextlib import suppress
from functools import partial

from idnc_net import __version__
from idnc_net.cli.common import EXIT_OK, Parser, run_command
from idnc_net.errors import UsageError, describe
from idnc_net.keys import files, signing
from idnc_net.keys.shared import MIN_SECRET_BYTES, read_secret
from idnc_net.text import decode, printable, read_bytes

PROGRAM = "idnc-key"
_PRIVATE, _PUBLIC = 0o600, 0o644
_EXAMPLES = """\
examples:
  idnc-key new key                    a shared key, for --key-file on every host
  idnc-key new --signing release      release for idnc-send --sign, release.pub for --trust
  idnc-key show release.pub           its fingerprint, as events and hooks give it"""


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Make keys, and tell them apart.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    new = commands.add_parser("new", help="make a key; no file is ever overwritten")
    new.add_argument("--signing", action="store_true", help="an Ed25519 pair: FILE and FILE.pub")
    new.add_argument("file", metavar="FILE")
    new.set_defaults(run=_new)
    show = commands.add_parser("show", help="print the fingerprint of each key in a file")
    show.add_argument("file", metavar="FILE")
    show.set_defaults(run=_show)
    return parser


def _create(contents: dict[str, tuple[bytes, int]]) -> None:
    """Make all of these files, or none."""
    made = []
    try:
        for path, (data, mode) in contents.items():
            with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
                made.append(path)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
    except (OSError, ValueError) as error:
        for each in made:
            with suppress(OSError):
                os.unlink(each)
        if isinstance(error, FileExistsError):
            raise UsageError(f"{path} exists already, and a key is never overwritten") from None
        raise UsageError(f"cannot write {path}: {describe(error)}") from None


def _signing_pair() -> tuple[bytes, bytes]:
    from cryptography.hazmat.primitives import serialization as formats
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.generate()
    openssh = formats.PrivateFormat.OpenSSH
    private = key.private_bytes(formats.Encoding.PEM, openssh, formats.NoEncryption())
    public = key.public_key().public_bytes(formats.Encoding.OpenSSH, formats.PublicFormat.OpenSSH)
    return private, public + f" idnc-net@{printable(socket.gethostname())}\n".encode()


def _new(arguments: argparse.Namespace) -> None:
    path = arguments.file
    if arguments.signing:
        private, public = _signing_pair()
        _create({path: (private, _PRIVATE), f"{path}.pub": (public, _PUBLIC)})
        advice = f"keep {path} for idnc-send --sign, and give {path}.pub to idnc-recv --trust"
    else:
        secret = base64.b64encode(secrets.token_bytes(MIN_SECRET_BYTES))
        _create({path: (secret + b"\n", _PRIVATE)})
        advice = f"copy {path} to every host, and name it there with --key-file"
    if os.stat(path).st_mode & 0o077:
        advice += "; its file system keeps no modes, so others can read it"
    _show(arguments)
    print(f"{PROGRAM}: {printable(advice)}", file=sys.stderr)


def _show(arguments: argparse.Namespace) -> None:
    path, text = arguments.file, ""
    with suppress(UnicodeError):
        text = decode(read_bytes(path))
    if "PRIVATE KEY-----" in text:
        print(signing.fingerprint(files.read_signer(path).public), "Ed25519 private key")
    elif " AAAA" in text.replace("\t", " ") or "PUBLIC KEY" in text:
        for public in files.read_public_keys(path):
            print(signing.fingerprint(public), "Ed25519 public key")
    else:
        print(signing.sha256_label(b"idnc-net fingerprint\0" + read_secret(path)), "shared key")


def _run(argv: list[str] | None) -> int:
    arguments = _parser().parse_args(argv)
    arguments.run(arguments)
    return EXIT_OK


def main(argv: list[str] | None = None) -> int:
    return run_command(PROGRAM, partial(_run, argv))


if __name__ == "__main__":
    sys.exit(main())
