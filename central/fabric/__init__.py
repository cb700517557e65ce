"""Powering the fabric up and down."""
