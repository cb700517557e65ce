"""The namespace lab, replay and drills. Internal: use `lazyctrl lab`."""
