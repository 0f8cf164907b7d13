import signal

import pytest

from idnc_net.testbed.system import STOP_SIGNALS


@pytest.fixture(autouse=True)
def own_signal_handlers():
    """A command's `main` installs handlers, which must not outlive the test that called it."""
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
