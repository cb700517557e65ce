"""Packet captures: their files and headers, the tunnels and flow exports in them, and connections."""
