"""The sender's state machine, its peers, and the datagrams that it sends."""
