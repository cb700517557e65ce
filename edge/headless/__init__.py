"""Forwarding that goes on without central, and without the agent."""
