"""ARP and ND: finding the owner of an address, and the way back for its answer."""
