"""What travels between switches, agents and central. Internal."""
