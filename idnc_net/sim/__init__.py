"""Models: the paper's slotted one, and a virtual-time network for the real protocol."""
