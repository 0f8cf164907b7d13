"""The receiving API. It joins a destination, the receiver's machines and their sockets."""

from idnc_net.receiving.receiver import Receiver, receive

__all__ = ["Receiver", "receive"]
