"""When the last repairs wait for reports, with a planner that is fed by hand."""

from random import Random
from types import SimpleNamespace

import pytest

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap
from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.schedule.peer_state import PeerState
from idnc_net.protocol.schedule.plan import Send
from idnc_net.protocol.schedule.planner import Planner
from idnc_net.protocol.schedule.repair import Repairer
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.report import pack_report
from tests.virtual import memory


class Reporter:
    straggler, success = False, 0.9

    def __init__(self):
        self.state, self.status = PeerState(), SimpleNamespace(data_packets=0)


class Group:
    """Four receivers, at the end of the first pass."""

    def __init__(self):
        self.source, self.seq = memory(2_000_000), 0
        self.planner = Planner(
            self.source, Repairer(make_scheduler("mwvs"), True, headers.NAMES_SIZE), Patience()
        )
        self.peers, self.random = [Reporter() for _ in range(4)], Random(0)
        for peer in self.peers:
            self.report(peer, range(self.source.offer.end))
        while self.send(5000):
            pass

    def report(self, peer, wanted):
        blocks = BlockMap()
        blocks.fill(0, self.source.offer.end, HAS)
        for block in wanted:
            blocks.fill(block, block + 1, WANTS)
        peer.status.data_packets += 1
        peer.state.update(self.seq, pack_report(blocks, self.source.offer, 1000))

    def losses(self, count):
        return self.random.sample(range(1, self.source.offer.end), count)

    def send(self, limit=32):
        plan = self.planner.plan(self.peers, limit, 0.0, data=True, patient=True)
        if not isinstance(plan, Send):
            return None
        self.seq += plan.work.packets
        self.planner.sent(plan.work, self.seq)
        return plan.work


@pytest.mark.parametrize(
    ("counts", "goes_on"),
    [((90, 90, 90, 90), True), ((90, 90, 90, 30), False), ((140, 140, 140, 30), True)],
)
def test_repairs_go_on_without_reports_only_while_they_code_well(counts, goes_on):
    group = Group()
    for peer in group.peers:
        group.report(peer, group.losses(200))
    assert group.send(2)
    group.seq -= 2  # these reports are from before those two repairs
    for peer, count in zip(group.peers, counts, strict=True):
        group.report(peer, group.losses(count))
    assert bool(group.send()) == goes_on


def test_a_repair_of_the_manifest_holds_up_no_repair_of_data():
    group = Group()
    for number, peer in enumerate(group.peers):
        group.report(peer, [*group.losses(5), *[0] * (number == 0)])
    assert group.send().plain.tolist() == [0]
    assert len(group.send().served) == 4
    assert group.send() is None


def test_the_rest_of_a_backlog_is_coded_with_the_others_backlogs():
    group = Group()
    for number, peer in enumerate(group.peers[1:]):
        group.report(peer, range(100 + 400 * number, 500 + 400 * number))
    group.report(group.peers[0], range(1, 400))
    assert group.send(2)
    group.seq -= 2  # this report is from before those two repairs
    group.report(group.peers[0], range(1, 50))
    assert group.peers[0] in dict(group.send().served)
