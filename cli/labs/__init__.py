"""The commands that make a lab, or use one."""
