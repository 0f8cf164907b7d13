"""The sender of a live feed."""
