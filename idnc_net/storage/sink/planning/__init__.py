"""Decides where each wanted chunk comes from. It reads old data, and writes nothing."""
