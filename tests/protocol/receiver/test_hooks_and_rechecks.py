"""What a receiver says to a sender after its copy is complete."""

import pytest

from idnc_net.protocol.wire.messages import Phase
from tests.protocol.receiver.scripted import STEP, Scene

STANDING = {"awaits_hooks": True}


def until_completed(scene):
    while "completed" not in scene.told:
        scene.run(STEP)
    return scene.now


def hook_delay(scene, transfer):
    completed_at = until_completed(scene)
    while scene.machine.awaits_confirmation(transfer.session, scene.now):
        scene.run(STEP)
    return scene.now - completed_at


@pytest.mark.parametrize(
    ("script", "least", "most"),
    [
        ({}, STEP, 0.15),
        ({"confirms": False}, 1.9, 2.1),
        ({"confirms": False, "tells_age": False}, 0.3, 0.4),
    ],
    ids=["confirmed", "never confirmed", "release 7421f97"],
)
def test_a_hook_waits_for_the_senders_word_but_not_for_long(script, least, most):
    scene = Scene(hooked=True)
    transfer = scene.begin("v1", **script)
    assert least <= hook_delay(scene, transfer) <= most
    repeats = [ack for _, ack in transfer.acks if ack.hook_running]
    assert len(repeats) >= (1 if transfer.confirms else 5)


def test_a_long_hook_is_reported_slowly_and_its_result_outlasts_a_silence():
    scene = Scene(hooked=True, timeout=3)
    transfer = scene.begin("v1", extra=STANDING)
    hook_delay(scene, transfer)
    before = len(transfer.acks)
    scene.run(10)
    assert 8 <= len(transfer.acks) - before <= 11
    transfer.heard = False
    scene.run(10)
    transfer.heard = True
    scene.run(0.2)
    scene.machine.report_hook(transfer.session, "status 3")
    scene.run(0.3)
    assert transfer.last.hook_error == "status 3" and not scene.machine.owes_word


def test_a_standing_sender_hears_that_a_failed_hook_has_ended_well():
    scene = Scene(hooked=True)
    transfer = scene.begin("v1", extra=STANDING)
    hook_delay(scene, transfer)
    for error in ("status 3", ""):
        scene.machine.report_hook(transfer.session, error)
        scene.run(1)
        ack = transfer.last
        assert (ack.phase, ack.hook_running, ack.hook_error) == (Phase.DONE, False, error)
    assert scene.told == ["started", "completed"]


def test_a_recheck_is_silent_until_it_finds_drift():
    scene = Scene(hooked=True, recheck=2)
    transfer = scene.begin("v1", extra=STANDING)
    hook_delay(scene, transfer)
    scene.machine.report_hook(transfer.session, "")
    scene.run(7.5)
    assert [store.recheck for store in scene.stores] == [True] * 4
    assert scene.told == ["started", "completed"] and not transfer.last.hook_running
    scene.disk.clear()
    scene.run(2.5)
    assert scene.commits == ["v1", "v1"] and scene.told == ["started", "completed"] * 2
    assert transfer.last.hook_running


def test_a_recheck_never_goes_back_nor_keeps_a_sender_that_would_end():
    scene = Scene(recheck=1)
    scene.begin("v1", extra=STANDING)
    scene.run(0.6)
    scene.begin("v2")
    scene.run(10)
    assert scene.commits == ["v1", "v2"] and len(scene.stores) == 2
    assert scene.told == ["started", "completed"] * 2


def test_versions_that_keep_coming_do_not_put_off_the_recheck():
    scene = Scene(recheck=2.5)
    for number in range(7):
        scene.begin(f"v{number}")
        scene.run(1)
    assert [store.recheck for store in scene.stores] == [True, False, False] * 2 + [True]
