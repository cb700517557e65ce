"""LBDC's comparison of balancing policies."""
