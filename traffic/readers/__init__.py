"""A reader for each format of trace."""
