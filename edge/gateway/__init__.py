"""Gateways: edges that join routers to an external network, and do their NAT."""
