"""The groups: who is in which, what each edge is told, and when they change."""
