"""The wire format and both state machines. No sockets, files, clock or global randomness."""
