"""The agent's sockets to this machine: Open vSwitch, its database, and the kernel."""
