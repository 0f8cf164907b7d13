"""Turns blocks and old data into verified files, or into bytes for a pipe."""
