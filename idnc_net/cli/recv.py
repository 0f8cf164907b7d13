"""The idnc-recv command."""

import argparse
import asyncio
import os
import sys
from collections import Counter
from contextlib import AsyncExitStack, aclosing
from functools import partial

import idnc_net
from idnc_net.cli import flags
from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.cli.hook import Hook
from idnc_net.cli.output import print_json, reporting
from idnc_net.cli.processes import reap_orphans
from idnc_net.cli.service import notify, serve
from idnc_net.errors import TransferError, UsageError
from idnc_net.options import ReceiveOptions, check_range, expand_home
from idnc_net.text.units import parse_size

PROGRAM = "idnc-recv"
# Long enough to unpack an image; a hook that hangs still does not block the next for ever.
_HOOK_TIMEOUT = 3600.0
_EXAMPLES = """\
examples:
  idnc-recv                               a daemon; files land in ./received/
  idnc-recv --output /srv/in --key-file key --on-complete ./install
  idnc-recv --only '*.deb' --only docs
  idnc-recv --to /dev/sdb1                one transfer, straight onto a disk
  idnc-recv --to - | tar x

exit status: 0 verified (or a daemon ended by SIGTERM), 1 the transfer failed,
2 bad usage, 130 interrupted"""


def _parser() -> Parser:
    parser = Parser(
        prog=PROGRAM,
        usage="%(prog)s [OPTION...]",
        description="Receive what idnc-send multicasts. A file under its real name is whole.",
        epilog=_EXAMPLES,
    )
    toggle = argparse.BooleanOptionalAction
    add = parser.add_argument_group("what and where").add_argument
    add("-o", "--output", metavar="DIR", help=f"where files land (./{ReceiveOptions.output})")
    add("--once", action=toggle, help="exit after one transfer")
    add("--only", action="append", metavar="GLOB", help="take only these paths; may be repeated")
    size = argument(parse_size)
    add("--side-store", type=size, metavar="BYTES", help="memory for unwanted blocks (32Mi)")
    add("--to", metavar="FILE", help="write one transfer to this file or disk; - is stdout")
    add("--image", metavar="DISK", help="write what idnc-send --image sends to this disk")
    add("--read-back", action=toggle, help="read a disk back before calling it verified (on)")
    add("--live", metavar="TARGET", help="pass a live feed to udp://HOST:PORT, or to stdout for -")
    add("--unordered", action=toggle, help="pass each message of a feed on once it is decoded")
    add("--reuse", action="append", metavar="PATH", help="also draw on this file, folder or disk")
    add("--archive", action=toggle, help="keep owners, hard links, attributes and special files")
    add("--delete", action=toggle, help="inside the folders sent, remove what the sender lacks")
    add("--atomic", action=toggle, help="switch each folder to its new version in one step")
    add("--recheck", type=flags.DURATION, metavar="TIME", help="compare and mend this often")
    hook = "run it with each verified transfer's paths"
    add("--on-complete", type=expand_home, metavar="PROGRAM", help=hook)
    limit = f"kill it then, such as 90s or 5m ({_HOOK_TIMEOUT / 3600:g}h)"
    add("--hook-timeout", type=flags.DURATION, metavar="TIME", help=limit)
    add = parser.add_argument_group("from whom").add_argument
    add("--trust", action="append", metavar="FILE", help="take only what these public keys signed")
    add("--allow-older", action=toggle, help="take a version that is older than the one here")
    add("--sender", metavar="HOST[:PORT]", help="ask this sender directly, where multicast fails")
    add("--one-way", action=toggle, help="take idnc-send --one-way, and transmit nothing")
    add("--source", metavar="ADDRESS", help="hear only this sender (source-specific multicast)")
    add("--name", help="what senders call this receiver (the host's name)")
    add("--socket-buffer", type=size, metavar="BYTES", help="to ask for (8Mi)")
    add = parser.add_argument_group("artificial loss, for experiments").add_argument
    add("--loss", type=flags.SHARE, metavar="P", help="drop this share of packets, 0 to 1")
    add("--loss-burst", type=float, metavar="MEAN_LENGTH", help="in bursts of this many packets")
    add("--loss-trace", metavar="FILE", help="drop the data packets that this file marks with 1")
    add("--ack-loss", type=flags.SHARE, metavar="P", help="drop this share of ACKs")
    add("--seed", type=int, help="for the same drops again")
    flags.add_shared(parser)
    return parser


async def _receive(arguments: argparse.Namespace) -> int:
    counts: Counter[str] = Counter()
    resumable: set[str] = set()  # the sessions under way, but for streams
    async with AsyncExitStack() as stack:
        emit = stack.enter_context(reporting(PROGRAM, arguments))

        def on_event(event: idnc_net.Event) -> None:
            counts[event.kind] += 1
            if isinstance(event, idnc_net.Started) and event.size is not None:
                resumable.add(event.session)
            elif isinstance(event, idnc_net.Completed | idnc_net.Failed | idnc_net.Notice):
                resumable.discard(event.session or "")
            emit(event)

        def summarise() -> None:
            ended = {kind: counts[kind] for kind in ("completed", "failed")}
            print_json("summary", {**ended, "ignored_datagrams": receiver.ignored_datagrams})

        receiver = idnc_net.receive(on_event=on_event, **flags.keywords(arguments, ReceiveOptions))
        stack.callback(lambda: summarise() if arguments.json and counts else None)
        hook = None
        if arguments.on_complete is not None:
            timeout = arguments.hook_timeout or _HOOK_TIMEOUT
            hook = Hook(arguments.on_complete, timeout, emit, receiver)
        if os.getpid() == 1:
            stack.callback(asyncio.create_task(reap_orphans()).cancel)
        listening = await stack.enter_async_context(AsyncExitStack())
        await listening.enter_async_context(receiver)
        if hook:  # it is closed first, so that senders hear what became of it
            await stack.enter_async_context(aclosing(hook))
            hook.resume()
        notify("READY=1")
        try:
            async for transfer in receiver:
                if hook:
                    hook.submit(transfer)
        except TransferError:
            return EXIT_FAILED  # its Failed event has said why
        except asyncio.CancelledError:
            if resumable and arguments.to != "-":
                advice = "interrupted; running it again resumes, with what has arrived"
                emit(idnc_net.Notice("interrupted", advice))
            raise
        await listening.aclose()  # a hook may wait for a pipe's reader to end
        if hook:
            await hook.drain()
    return EXIT_OK


def _run(argv: list[str] | None) -> int:
    arguments = flags.parse(_parser(), "recv", argv)
    if arguments.live is not None:
        from idnc_net.cli.feed import receive_feed

        return receive_feed(PROGRAM, arguments)
    check_range("hook-timeout", arguments.hook_timeout, 0.1)
    if arguments.to == "-" and arguments.json:
        raise UsageError("--json and --to - both need stdout")
    once = arguments.once or arguments.to is not None or arguments.image is not None
    return serve(partial(_receive, arguments), daemon=lambda: not once)


def main(argv: list[str] | None = None) -> int:
    return run_command(PROGRAM, partial(_run, argv))


if __name__ == "__main__":
    sys.exit(main())
