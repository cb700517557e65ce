"""AggreFlow's comparison of schedulers."""
