"""Performs the planned changes, or undoes them."""
