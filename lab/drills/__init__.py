"""Faults injected into a lab, and what must follow."""
