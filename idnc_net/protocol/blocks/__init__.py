"""Which blocks a receiver holds or wants, as a map and as runs."""
