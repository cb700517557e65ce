"""A controller of a cluster: its sockets to etcd, to the other controllers and to its bridges."""
