from types import SimpleNamespace

import numpy as np
import pytest

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import HAS, LACKS, WANTS
from idnc_net.protocol.schedule.repair import Repairer
from idnc_net.protocol.wire import headers


def all_at_hand(blocks):
    return np.ones(len(blocks), bool)


class Holder:
    """A receiver whose row of the matrix is given outright."""

    success = 0.9
    settled = 0

    def __init__(self, blocks, cells):
        self.state = self
        self.cell = dict(zip(blocks.tolist(), cells.tolist(), strict=True))
        oldest = blocks[cells == WANTS]
        self.wants = SimpleNamespace(
            oldest=oldest, count=len(oldest), end=headers.NUMBER_LIMIT, backlog=False
        )

    def cells(self, columns, _):
        return np.array([self.cell[block] for block in columns.tolist()], np.int8)

    def decodes(self, code):
        missing = [block for block in code if self.cell[block] != HAS]
        return missing if len(missing) == 1 else []


@pytest.mark.parametrize("scheduler", ["mwvs", "greedy"])
@pytest.mark.parametrize("gap", [100, 100_000, 10**9])
@pytest.mark.parametrize("seed", range(3))
def test_an_xor_cut_to_fit_its_header_serves_all_that_it_claims(scheduler, gap, seed):
    random = np.random.default_rng(seed)
    blocks = np.cumsum(random.integers(1, gap, 300))
    rows = random.choice([HAS, WANTS, LACKS], (120, 300), p=[0.98, 0.015, 0.005])
    peers = [Holder(blocks, row) for row in rows]
    repairer = Repairer(make_scheduler(scheduler), True, headers.NAMES_SIZE)
    work = repairer.plan(peers, [peer.wants for peer in peers], 8, all_at_hand)
    sizes = [len(headers.pack_names(code)) for code in work.coded]
    assert headers.NAMES_SIZE - 8 < max(sizes) <= headers.NAMES_SIZE
    assert work.served
    codes = work.coded + [[block] for block in work.plain.tolist()]
    for peer, claimed in work.served:
        assert set(claimed.tolist()) <= {block for code in codes for block in peer.decodes(code)}


@pytest.mark.parametrize("late", range(2))
def test_losses_that_an_old_report_cannot_list_add_to_a_receivers_weight(late):
    blocks = np.arange(21)
    # Neither holds what the other wants, so a packet serves one. The late one lists fewer wants.
    peers = [Holder(blocks, np.repeat([WANTS, LACKS, HAS], [12, 8, 1])) for _ in range(2)]
    peers[late] = Holder(blocks, np.repeat([LACKS, WANTS, HAS], [12, 8, 1]))
    peers.append(Holder(blocks, np.repeat([HAS, WANTS], [20, 1])))
    repairer = Repairer(make_scheduler("mwvs"), False, headers.NAMES_SIZE)

    def served():
        work = repairer.plan(peers, [p.wants for p in peers], 1, all_at_hand)
        return [peer for peer, _ in work.served]

    assert peers[late] not in served()
    peers[1 - late].settled = peers[2].settled = 1000
    assert peers[late] in served()
