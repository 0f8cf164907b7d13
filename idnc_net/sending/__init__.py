"""The sending API. It joins the content, the sender's machines and their sockets."""

from idnc_net.sending.once import send

__all__ = ["send"]
