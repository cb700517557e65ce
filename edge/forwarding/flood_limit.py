"""How many edges a broadcast can be copied to.

Open vSwitch stops translating a frame's way at 64 kB of datapath actions, which its copies to local ports and
to other edges share.
"""

_ACTIONS = 64_000  # leaves room for the frame's other actions
_PER_PORT = 8
_PER_EDGE = {True: 84, False: 64}  # in userspace, and on the kernel datapath


def most_edges(ports: int, userspace: bool) -> int:
    """For a tenant with this many local ports."""
    return (_ACTIONS - _PER_PORT * ports) // _PER_EDGE[userspace]
