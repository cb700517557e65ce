"""The decisions and messages of a cluster of controllers. docs/cluster.md tells how they work together."""
