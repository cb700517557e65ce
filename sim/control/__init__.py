"""A trace run past the control plane's decisions, and the tuning of groups by it."""
