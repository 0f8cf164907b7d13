from idnc_net.testbed.faults import Timeline
from idnc_net.testbed.scenario import Fault, Progress


def changes(timeline, now, progress=0.0):
    return [begins for _, begins in timeline.due(now, lambda _: progress)]


def test_a_periodic_fault_begins_and_ends_again_and_again():
    timeline = Timeline([Fault(action="pause", host="r1", at=1, duration=1, every=3)])
    seen = [changes(timeline, now) for now in range(6)]
    assert seen == [[], [True], [False], [], [True], [False]]
    assert timeline.next_time() == 7


def test_a_fault_waits_for_progress_and_happens_once():
    fault = Fault(action="kill", host="r1", at=Progress(0.6), duration=2)
    timeline = Timeline([fault])
    assert changes(timeline, 50, progress=0.59) == []
    assert timeline.unapplied() == [fault]
    assert changes(timeline, 51, progress=0.61) == [True]
    assert timeline.will_restart("r1")
    assert changes(timeline, 53, progress=0.9) == [False]
    assert (changes(timeline, 99, progress=1), timeline.unapplied()) == ([], [])
