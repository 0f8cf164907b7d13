"""What becomes of runs: their traces, the simulator beside them, tables and pictures."""
