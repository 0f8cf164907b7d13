"""Works out what a transfer will change in an output folder, and whether it can."""
