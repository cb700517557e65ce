"""The commands that look at a running network, or change it."""
