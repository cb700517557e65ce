"""What central keeps over a restart, in SQLite or etcd."""
