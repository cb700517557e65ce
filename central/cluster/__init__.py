"""Central as a cluster of controllers on etcd. docs/cluster.md tells how the parts work together."""
