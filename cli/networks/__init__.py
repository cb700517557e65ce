"""The commands for declared networks and ports."""
