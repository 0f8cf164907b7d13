"""The receiver's state machine, its receptions, and decoding."""
