"""Puts network namespaces and containers on declared networks, through the agent of this machine."""
