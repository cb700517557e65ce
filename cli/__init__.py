"""The `lazyctrl` command."""
