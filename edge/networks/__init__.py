"""Declared ports on this edge: their records, and the DHCP and router advertisements that they get."""
