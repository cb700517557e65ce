"""`lazyctrl doctor` and its checks."""
