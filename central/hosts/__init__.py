"""Where each host is."""
