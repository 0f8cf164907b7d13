"""Sockets, interfaces and the asyncio drivers of the state machines."""
