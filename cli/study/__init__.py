"""The commands that work on traces, with no network."""
