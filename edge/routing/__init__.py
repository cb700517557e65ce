"""Distributed routers: the sender's edge routes, and the receiver's finishes the delivery."""
