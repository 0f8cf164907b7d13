"""An output folder: checking it before data flows, and committing to it."""
