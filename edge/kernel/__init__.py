"""What the agent reads from, and sets in, this machine's own network stack."""
