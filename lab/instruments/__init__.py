"""What watches a lab: the dashboard's relay, captures, the source of streams, and reports."""
