"""What the blocks mean: sources, sinks, the manifest and the resume journal."""
