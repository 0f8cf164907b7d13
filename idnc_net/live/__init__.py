"""`publish` and `subscribe`: they join the machines of a live feed to sockets and pipes."""
