"""What the state machines need from storage and from the network, without depending on either."""
