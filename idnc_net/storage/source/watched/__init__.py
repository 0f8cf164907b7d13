"""Turns a folder that keeps changing into a series of versions."""
