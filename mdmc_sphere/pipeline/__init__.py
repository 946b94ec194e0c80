"""One run, from a checked configuration to a result."""
