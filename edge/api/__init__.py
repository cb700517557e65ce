"""What an agent tells operators, on its own API or through central."""
