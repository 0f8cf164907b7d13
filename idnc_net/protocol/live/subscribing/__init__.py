"""The receiver of a live feed."""
