"""The receiver's disk: assembling, staging and committing."""
