from tests.testbed.conftest import own_signal_handlers  # noqa: F401
