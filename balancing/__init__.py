"""Policies that assign switches to controllers."""
