"""Declared networks and ports: what is valid, which addresses they get, and which edge may have them."""
