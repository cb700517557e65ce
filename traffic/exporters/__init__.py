"""What each exporter prints that is neither a plain table nor plain JSON."""
