"""The commands that run the daemons, and the files that they read."""
