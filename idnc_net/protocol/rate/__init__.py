"""How fast the sender sends: path estimates, congestion and pacing."""
