"""AggreFlow's algorithms."""
