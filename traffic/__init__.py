"""Traces and traffic matrices."""
