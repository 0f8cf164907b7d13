"""Instantly decodable network coding: the state matrix, the schedulers and the XOR itself."""
