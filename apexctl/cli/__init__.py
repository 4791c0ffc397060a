"""The command line. Each command parses, calls the engine and prints; torch loads only inside a command."""
