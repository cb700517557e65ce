"""LBDC's policies: by linear programming, centralized and distributed."""
