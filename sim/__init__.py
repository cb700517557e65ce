"""The daemons' decision code, driven without sockets. Internal: use `lazyctrl simulate`."""
