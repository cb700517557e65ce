"""The central controller. Internal: use `lazyctrl central`."""
