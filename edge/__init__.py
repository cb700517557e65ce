"""The edge agent. Internal: use `lazyctrl edge`."""
