"""This edge's own ports and hosts: learning them, settling conflicts, and telling others."""
