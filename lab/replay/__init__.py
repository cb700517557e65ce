"""Sending a trace through a lab."""
