"""A sender's files in format 2: from listing their chunks to publishing frames."""
