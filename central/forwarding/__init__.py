"""Answering the bridges' packet-ins, within each tenant's budgets."""
