"""Reliable multicast file transfer, repaired by instantly decodable network coding."""

__version__ = "0.1.0"
