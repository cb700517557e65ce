"""What the leader runs beside its event loop: regrouping, the fabric's power, and the operator's hooks."""
