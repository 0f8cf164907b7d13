"""A sender's view across transfers: which version each host has, and which it gets next."""
