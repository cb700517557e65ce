"""Where a frame goes when no rule knows: the G-FIB, bounces, ARP and ND, and floods."""
