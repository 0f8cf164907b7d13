"""What the sender sends next: the first pass, or repairs."""
