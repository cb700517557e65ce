"""Switch grouping."""
