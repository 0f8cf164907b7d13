"""`watch`: a sender that stays up, and offers a folder anew whenever it has changed."""

import asyncio
import os
from contextlib import suppress

from idnc_net.errors import UsageError
from idnc_net.events import Notice, Summary
from idnc_net.net.interfaces import NoInterfaceError
from idnc_net.options import PathName, SendOptions, keywords_of
from idnc_net.sending.once import Sending
from idnc_net.storage.source.stable_scan import StableScanner, contents

# A file counts as fully written once two scans this far apart agree, and nobody has it open.
SCAN_PERIOD = 1.0


@keywords_of(SendOptions)
async def watch(folder: PathName, options: SendOptions) -> None:
    """Keep every receiver's copy of a folder up to date, until cancelled."""
    if not os.path.isdir(folder):
        raise UsageError(f"cannot watch {os.fspath(folder)}: it is not a folder")
    if options.dry_run:
        raise UsageError("--dry-run does not go with --watch: send the folder once instead")
    sending, scanner = Sending(options), StableScanner(folder, options.name, options.excludes)
    with suppress(NoInterfaceError):  # the network may come up later
        sending.find_interfaces()
    await asyncio.to_thread(scanner.scan)
    sending.warn_if_slow()
    transfer: asyncio.Task[Summary] | None = None
    offered, skipped, trouble = None, set[str](), None
    try:
        while True:
            await asyncio.sleep(SCAN_PERIOD)
            try:
                if transfer and transfer.done():
                    ended, transfer = transfer, None
                    ended.result()
                elif transfer:
                    trouble = None
                    sending.follow_network()
                tree = await asyncio.to_thread(scanner.scan)
            except UsageError as error:  # the folder or the interface is gone, and may come back
                if trouble != (trouble := str(error)):
                    options.emit(Notice("watch_error", trouble))
                continue
            sending.warn([problem for problem in tree.skipped if problem not in skipped])
            skipped = set(tree.skipped)
            if transfer and contents(tree) != offered:
                sending.retire()
                await asyncio.wait([transfer], timeout=SCAN_PERIOD)
                if transfer.done() and not transfer.exception():
                    transfer = None
            if not transfer:
                offered = contents(tree)
                transfer = asyncio.create_task(sending.run(tree, standing=True))
    finally:
        if transfer:
            transfer.cancel()
            with suppress(asyncio.CancelledError, UsageError):
                await transfer
