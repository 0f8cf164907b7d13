"""The idnc-send command."""

import argparse
import sys
from collections import deque
from contextlib import closing
from dataclasses import replace
from functools import partial

import idnc_net
from idnc_net.cli import flags
from idnc_net.cli.common import EXIT_OK, Parser, argument, run_command
from idnc_net.cli.enter_key import EnterKey
from idnc_net.cli.output import reporting
from idnc_net.cli.service import notify, serve
from idnc_net.errors import UsageError
from idnc_net.options import SendOptions, expand_home
from idnc_net.text.units import parse_rate, parse_size

PROGRAM = "idnc-send"
_EXAMPLES = """\
examples:
  idnc-send file.bin                      to every idnc-recv that answers
  idnc-send --receivers 30 /dev/sdb1      wait for the whole classroom
  idnc-send --rate 50M --key-file key dir
  tar c dir | idnc-send - --name dir.tar
  idnc-send --watch outbox                keep every receiver up to date

exit status: 0 everyone expected has a verified copy, 1 someone has not,
2 bad usage, 130 interrupted"""


def _parser() -> Parser:
    parser = Parser(
        prog=PROGRAM,
        usage="%(prog)s [OPTION...] PATH...",
        description="Multicast files to many idnc-recv daemons, and repair their losses with XORs.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "paths", nargs="*", metavar="PATH", help="file, folder, disk, or - for stdin"
    )
    toggle = argparse.BooleanOptionalAction
    add = parser.add_argument_group("what and to whom").add_argument
    add("--name", help="the name under which a single PATH, or stdin, lands")
    add("--image", action=toggle, help="PATH is a disk or its image: send only the blocks in use")
    add("--exclude", action="append", metavar="GLOB", help="leave these out; may be repeated")
    add("--copy-unsafe-links", action=toggle, help="send what links out of a folder lead to")
    add("--attributes", action=toggle, help="offer owners and extended attributes (on)")
    add("--dry-run", action=toggle, help="show who would get how much, and send nothing")
    add("--hosts", metavar="FILE", help="serve only these hosts, and start once all have joined")
    add("--unicast", action=toggle, help="also serve receivers that ask with --sender")
    add("--sign", metavar="FILE", help="sign with this Ed25519 key, for idnc-recv --trust")
    add("--receivers", type=int, metavar="N", help="start once N have joined")
    wait = f"longest wait for joins, such as 90s, 5m or 1h ({SendOptions.wait:g}s)"
    add("--wait", type=flags.DURATION, metavar="TIME", help=wait)
    add = parser.add_argument_group("fleets").add_argument
    watch = "stay up, and send DIR whenever it changes"
    add("--watch", type=expand_home, metavar="DIR", help=watch)
    add("--settle", type=flags.DURATION, metavar="TIME", help="once all of DIR was quiet this long")
    hooks = "wait this long for the receivers' hooks, and fail if one does"
    add("--wait-hooks", type=flags.DURATION, metavar="TIME", help=hooks)
    add("--status", metavar="FILE", help="keep each host's state in this JSON file")
    add = parser.add_argument_group("live feeds").add_argument
    add("--live", metavar="SOURCE", help="pass on what comes to udp://HOST:PORT, or to stdin for -")
    latency = f"how long a message may take ({SendOptions.latency * 1000:g}ms)"
    add("--latency", type=flags.DURATION, metavar="TIME", help=latency)
    add = parser.add_argument_group("how").add_argument
    add("--rate", type=argument(parse_rate), help="cap, in bit/s on the wire: 100M, 100mbit, 1.5G")
    add("--compress", action=toggle, help="compress with zstd where that helps (on)")
    add("--in-step", action=toggle, help="let the slowest receiver set everyone's pace")
    add("--ttl", type=int, help=f"1 stays on the link; add 1 for each router ({SendOptions.ttl})")
    add("--block-size", type=argument(parse_size), metavar="BYTES", help="(from the MTU: 1400)")
    policies = "mwvs (default), rnc, greedy, mwc, mc, mc-search, rnd, uncoded, or module:name"
    add("--scheduler", metavar="NAME", help=policies)
    add("--norm", type=float, metavar="N", help=f"weights are (wants/q)^N ({SendOptions.norm:g})")
    add("--secondary", action=toggle, help="let repairs carry side information (on)")
    add("--generation", type=int, metavar="N", help="repair N blocks fully before the next N")
    add("--report-every", type=int, metavar="K", help="then hear everyone after K repairs (1)")
    add = parser.add_argument_group("with no way back").add_argument
    add("--one-way", action=toggle, help="send with parity to idnc-recv --one-way; needs --rate")
    loss = f"the share of packets that may be lost ({SendOptions.expect_loss:g})"
    add("--expect-loss", type=flags.SHARE, metavar="P", help=loss)
    add("--rounds", type=int, metavar="N", help="send N times, with fresh parity; 0: for ever (1)")
    flags.add_shared(parser)
    return parser


async def _send_once(paths: list[str], options: SendOptions, outcomes: deque[bool]) -> None:
    from idnc_net.sending.once import Sending  # slow to import, and --help needs none of it

    def on_event(event: idnc_net.Event) -> None:
        options.emit(event)
        if isinstance(event, idnc_net.Offered):
            notify("READY=1")
        elif isinstance(event, idnc_net.Waiting):
            if event.joined and "-" not in paths and enter.listen():
                options.emit(idnc_net.Notice("enter", "press Enter to start with those who joined"))
        elif isinstance(event, idnc_net.Started):
            enter.close()
        elif isinstance(event, idnc_net.Summary):
            outcomes.append(event.ok)

    sending = Sending(paths, replace(options, on_event=on_event))
    with closing(EnterKey(sending.start_now)) as enter:
        await sending.run()


async def _send(arguments: argparse.Namespace, outcomes: deque[bool]) -> int:
    with reporting(PROGRAM, arguments) as emit:
        options = SendOptions(on_event=emit, **flags.keywords(arguments, SendOptions))
        if arguments.paths:
            await _send_once(arguments.paths, options, outcomes)
        else:
            from idnc_net.watching.daemon import Daemon

            daemon = Daemon(arguments.watch, options)
            notify("READY=1")  # the network and the first scan may take any time
            await daemon.run()
    return EXIT_OK


def _run(argv: list[str] | None) -> int:
    arguments = flags.parse(_parser(), "send", argv)
    if arguments.live is not None:
        from idnc_net.cli.feed import send_feed

        return send_feed(PROGRAM, arguments)
    if arguments.latency is not None:
        raise UsageError("--latency works only with --live")
    if bool(arguments.paths) == (arguments.watch is not None):
        raise UsageError("name what to send: paths, a folder with --watch, or a feed with --live")
    if arguments.dry_run and not arguments.paths:
        raise UsageError("--dry-run does not go with --watch: name the folder as a path")
    if not arguments.one_way and arguments.expect_loss is not None:
        raise UsageError("--expect-loss works only with --one-way")
    outcomes: deque[bool] = deque(maxlen=1)

    def daemon() -> bool:
        """Endless rounds end by being stopped, which is a success once one round was whole."""
        return not arguments.paths or (arguments.rounds == 0 and any(outcomes))

    return serve(partial(_send, arguments, outcomes), daemon=daemon)


def main(argv: list[str] | None = None) -> int:
    return run_command(PROGRAM, partial(_run, argv))


if __name__ == "__main__":
    sys.exit(main())
