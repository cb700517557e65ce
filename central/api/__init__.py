"""What central tells operators: status, metrics, `explain` and the dashboard."""
