"""The settings of both sides, with their defaults and checks. Flags and keywords share them."""

from idnc_net.options.common import (
    CommonOptions,
    P,
    PathName,
    check_range,
    expand_home,
    keywords_of,
)
from idnc_net.options.receive import ReceiveOptions
from idnc_net.options.send import SendOptions

__all__ = [
    "CommonOptions",
    "P",
    "PathName",
    "ReceiveOptions",
    "SendOptions",
    "check_range",
    "expand_home",
    "keywords_of",
]
