"""`lazyctrl simulate` and its experiments."""
