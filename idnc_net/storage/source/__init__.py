"""The sender's disk: scanning, chunking and reading."""
