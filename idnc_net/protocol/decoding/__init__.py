"""A receiver's blocks in memory, and how XORs are undone with them."""
