"""OpenFlow, and the tables and registers that the agent and central agree on."""
