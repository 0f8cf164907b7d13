"""For one name, a transfer that was already under way never commits over one that began later."""

from random import Random

import pytest

from idnc_net.protocol.wire.messages import Phase, Refusal
from tests.protocol.receiver.scripted import Scene


def superseded(transfer):
    ack = transfer.last
    return ack.phase == Phase.FAILED and ack.superseded and "superseded" in ack.reason


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("tells_age", [False, True])
def test_a_later_transfer_takes_over_at_once(once, tells_age):
    scene = Scene(once=once)
    large = scene.begin("v1", data=5, release=0.1, tells_age=tells_age)
    scene.run(1)
    scene.begin("v2", tells_age=tells_age)
    scene.run(0.5)
    assert scene.commits == ["v2"] and superseded(large)
    scene.run(10)
    assert scene.told == ["started", "started", "superseded", "completed"]
    assert scene.machine.finished == once


def test_a_commit_that_has_begun_is_waited_for():
    scene = Scene()
    scene.begin("v1", commit=3)
    scene.run(1)
    scene.begin("v2")
    scene.run(4)
    assert scene.commits == ["v1", "v2"] and "superseded" not in scene.told


def test_one_that_is_heard_only_after_the_later_has_committed_is_declined():
    scene = Scene()
    early = scene.begin("v1", heard=False)
    scene.run(1)
    scene.begin("v2")
    scene.run(1)
    early.heard = True
    scene.run(70)
    assert scene.commits == ["v2"] and superseded(early) and len(early.acks) < 5
    assert scene.told == ["started", "completed", "superseded"]
    scene.begin("v1 anew")
    scene.run(1)
    assert scene.commits == ["v2", "v1 anew"]


def test_an_old_sender_that_was_given_up_keeps_its_place_in_the_order():
    scene = Scene(timeout=2)
    early = scene.begin("v1", data=1, tells_age=False)
    scene.run(0.5)
    early.heard = False
    early.data = 5
    scene.run(3)
    scene.begin("v2", tells_age=False)
    scene.run(1)
    early.heard = True
    scene.run(7)
    assert scene.commits == ["v2"] and superseded(early)


def test_within_one_sender_the_serial_wins_over_the_age():
    scene = Scene()
    scene.begin("v2", serial=(b"sender 1", 2))
    scene.run(1)
    delayed = scene.begin("v1", serial=(b"sender 1", 1))
    scene.run(1)
    assert scene.commits == ["v2"] and superseded(delayed)


def test_a_transfer_that_began_while_the_host_slept_is_the_later_one():
    asleep = [0.0]
    scene = Scene(time_asleep=lambda: asleep[0])
    scene.begin("v1")
    scene.run(1)
    asleep[0] = 3600.0
    scene.begin("v2").began -= 1800
    scene.run(1)
    assert scene.commits == ["v1", "v2"]


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize(
    "script", [{"fails": "signature"}, {"fails": "space"}, {"dry_run": True}, {"wanted": False}]
)
def test_a_later_transfer_that_is_not_accepted_cancels_nothing(script, once):
    scene = Scene(once=once)
    good = scene.begin("v1", data=2)
    scene.run(1)
    scene.begin("v2", **script)
    scene.run(4)
    assert scene.commits == ["v1"] and good.last.phase == Phase.DONE
    assert all(ack.phase != Phase.FAILED for _, ack in good.acks)
    # Only a refusal that needs the output's slot makes it start again, from its partial data.
    assert len(scene.stores) == (3 if script.get("fails") == "space" else 2)


def test_a_standing_transfer_is_taken_again_if_the_later_one_fails():
    scene = Scene()
    scene.begin("v1", data=2)
    scene.run(1)
    scene.begin("v2", data=1, fails="data")
    scene.run(5)
    assert scene.commits == ["v1"]


@pytest.mark.parametrize("how", ["refusal", "bye"])
@pytest.mark.parametrize("once", [False, True])
def test_a_sender_moves_its_receiver_on_many_times_without_a_failure(how, once):
    scene = Scene(once=once)
    for number in range(60):  # more than there are tokens for failures
        old = scene.begin(f"v{number}", data=9, serial=(b"sender 1", number))
        scene.run(0.3)
        assert old.last.phase == Phase.RECEIVING
        refusal = {"refuse": ((old.receiver, Refusal.SUPERSEDED, 0),)}
        old.extra = refusal if how == "refusal" else {"bye": "newer", "superseded": True}
    scene.begin("last", serial=(b"sender 1", 60))
    scene.run(0.6)
    assert scene.commits == ["last"] and "failed" not in scene.told
    assert scene.told.count("superseded") == 60 and scene.machine.finished == once


@pytest.mark.parametrize("code", [Refusal.SUPERSEDED, Refusal.UNLISTED, Refusal.UNKNOWN])
def test_no_refusal_cuts_a_commit_short(code):
    scene = Scene()
    old = scene.begin("v1", commit=1)
    scene.run(0.5)
    old.extra = {"refuse": ((old.receiver, code, 0),)}
    scene.run(1)
    assert scene.told[:2] == ["started", "completed"] and old.last.phase == Phase.DONE


def test_waiting_for_a_sender_that_serves_an_earlier_version_is_quiet_and_cheap():
    scene = Scene()
    scene.begin("v1", data=20, serial=(b"sender 1", 1))
    newer = scene.begin("v2", welcomes=False, serial=(b"sender 1", 2))
    scene.run(20)
    assert scene.told == ["started"] and len(newer.acks) < 30
    scene.run(0.3)
    newer.welcomes = True
    scene.run(0.5)
    assert scene.commits == ["v1", "v2"]


def test_a_once_receiver_that_stayed_in_an_older_version_ends_with_that():
    scene = Scene(once=True)
    older = scene.begin("v1", data=2, releases=False, serial=(b"sender 1", 1))
    newer = scene.begin("v2", welcomes=False, serial=(b"sender 1", 2))
    while not scene.commits:
        scene.run(0.01)
    hellos, older.releases = len(newer.acks), True
    scene.run(1)
    assert scene.machine.finished and scene.told == ["started", "completed"]
    assert len(newer.acks) == hellos and newer.acks[-1][0] < older.acks[-1][0]


def test_a_pipe_that_has_been_written_to_keeps_its_transfer():
    scene = Scene(once=True, rewinds=False)
    first = scene.begin("v1", data=3)
    scene.run(1)
    second = scene.begin("v2")
    scene.run(3)
    assert scene.commits == ["v1"] and "busy" in second.last.reason
    assert not first.acks[0][1].can_skip


def test_an_unlisted_receiver_asks_again_when_the_list_changes():
    scene = Scene()
    standing = scene.begin("v1", welcomes=False)
    scene.run(0.05)
    standing.extra = {"refuse": ((standing.receiver, Refusal.UNLISTED, 0),)}
    scene.run(5)
    assert scene.told == ["unlisted"] and len(standing.acks) == 1
    standing.extra, standing.welcomes = {"roster": 1}, True
    scene.run(0.5)
    assert scene.commits == ["v1"]


def test_a_receiver_that_is_leaving_finishes_its_commit_and_begins_no_other():
    scene = Scene()
    scene.begin("long", commit=5)
    scene.begin("other", key="b", data=1)
    scene.run(0.5)
    scene.machine.wind_down("stopped")
    scene.begin("new", key="c")
    scene.run(4)
    assert scene.machine.committing
    scene.run(2)
    assert scene.commits == ["long"] and not scene.machine.committing


@pytest.mark.parametrize("seed", range(30))
def test_versions_only_rise_and_the_last_good_one_stays(seed):
    random, scene, good = Random(seed), Scene(), None
    for number in range(10, 18):
        times = {step: random.choice((0.02, 0.3, 1.5)) for step in ("manifest", "data", "commit")}
        fails = random.choice(("", "", "", "signature", "space", "data"))
        scene.begin(f"v{number}", fails=fails, release=random.choice((0, 0.4)), **times)
        good = good if fails else f"v{number}"
        for transfer in scene.transfers.values():
            transfer.heard = random.random() < 0.6
        scene.run(random.choice((0.05, 0.4, 1.5)))
    for transfer in scene.transfers.values():
        transfer.heard = True
    scene.run(25)
    assert scene.commits == sorted(scene.commits) and scene.disk.get("a") == good
