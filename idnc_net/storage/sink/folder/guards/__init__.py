"""What must hold before a transfer may change anything in an output folder."""
