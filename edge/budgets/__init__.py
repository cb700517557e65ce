"""What each port and tenant may send to the agent and to central."""
