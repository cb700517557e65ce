"""The agent's sockets to central and to other agents."""
