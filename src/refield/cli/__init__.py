"""The command line, which parses flags, calls a method or a mock, and writes the result."""
