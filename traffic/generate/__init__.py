"""Traffic that is drawn, not read."""
