"""Real transfers between Linux network namespaces, with faults applied by the kernel."""
