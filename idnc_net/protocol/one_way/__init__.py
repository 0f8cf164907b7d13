"""Transfers with no way back: parity is sent ahead, and nothing is acknowledged."""
