from idnc_net.net.naps import Naps

BUFFER = 8 << 20


def flowing(rate, seconds=0.5, step=0.002):
    naps = Naps()
    for number in range(round(seconds / step) + 1):
        naps.note_read(round(rate * step), 1424, number * step)
    return naps


def test_a_lull_in_a_fast_flow_does_not_start_a_nap_that_fills_the_window():
    naps = flowing(250_000)
    naps.note_read(1, 1424, 0.502)
    assert 0 < naps.length(1, BUFFER) * 250_000 < 800


def test_a_slow_flow_gets_the_nap_that_is_wanted_and_a_small_buffer_none():
    assert flowing(1000).length(0.05, BUFFER) == 0.05
    assert len({flowing(1000).length(0.2, BUFFER) for _ in range(9)}) > 1
    assert flowing(1000).length(60, BUFFER) < 1
    assert flowing(100_000).length(0.1, 400_000) == 0
