"""Central's sockets to bridges and agents."""
