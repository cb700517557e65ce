"""The daemons' HTTP interface, and its client."""
