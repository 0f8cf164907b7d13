"""The fleet daemon, which keeps many copies of one folder up to date."""

from idnc_net.watching.daemon import watch

__all__ = ["watch"]
