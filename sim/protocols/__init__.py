"""The control protocols under seeded faults. Run as `python -m lazyctrl.sim.protocols`."""
