"""Live feeds: messages that are repaired until their deadline, and then given up."""
