"""The lab of virtual machines."""
