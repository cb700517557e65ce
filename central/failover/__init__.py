"""Telling what has failed."""
