"""Flow-sets, for an edge in a fabric."""
