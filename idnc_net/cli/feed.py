"""Both commands with `--live`."""

import argparse
from functools import partial

import idnc_net
from idnc_net.cli import flags
from idnc_net.cli.common import EXIT_OK
from idnc_net.cli.output import reporting
from idnc_net.cli.service import notify, serve
from idnc_net.errors import UsageError
from idnc_net.live.options import PIPE, refuse_for_feed
from idnc_net.options import ReceiveOptions, SendOptions


async def _publish(program: str, arguments: argparse.Namespace) -> int:
    with reporting(program, arguments) as emit:
        options = flags.keywords(arguments, SendOptions)
        async with idnc_net.publish(on_event=emit, **options) as feed:
            notify("READY=1")
            await feed.wait()
    return EXIT_OK


def send_feed(program: str, arguments: argparse.Namespace) -> int:
    if arguments.paths:
        raise UsageError(f"--live does not go with a path, such as {arguments.paths[0]}")
    refuse_for_feed(vars(arguments), {"watch": None})
    return serve(partial(_publish, program, arguments), daemon=lambda: True)


async def _subscribe(program: str, arguments: argparse.Namespace) -> int:
    with reporting(program, arguments) as emit:
        options = flags.keywords(arguments, ReceiveOptions)
        async with idnc_net.subscribe(on_event=emit, **options) as feed:
            notify("READY=1")
            await feed.wait()
    return EXIT_OK


def receive_feed(program: str, arguments: argparse.Namespace) -> int:
    refuse_for_feed(vars(arguments), {"on_complete": None, "hook_timeout": None})
    if arguments.live == PIPE and arguments.json:
        raise UsageError("--json and --live - both need stdout")
    return serve(partial(_subscribe, program, arguments), daemon=lambda: not arguments.once)
