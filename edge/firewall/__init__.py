"""Security groups, which each port's own edge enforces."""
