"""The targets of tools/fuzz.py. They run in one process, and open no socket."""
