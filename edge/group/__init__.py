"""This edge in its group: as a member, as designated switch, and its peers' filters."""
