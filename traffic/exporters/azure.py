"""Azure's flow logs of network security groups (versions 1 and 2) and of virtual networks."""

import re

from ..captures.connections import ACK, FIN, SYN
from ..captures.events import Event, small

_TUPLE = re.compile(r"\d{10,13}(,[^,]*){4},(T|U|I|\d+),[IO],[A-Z](,[^,]*)*")
_PROTOCOLS = {"T": "6", "U": "17"}
# A flow begins, continues and ends. One that is denied, or that version 1 logs, is told of only once.
_FLAGS = {"B": SYN, "C": ACK, "E": FIN | ACK}
_SILENCE = 3600.0


def flow_tuple(text: str) -> tuple[dict[str, str], Event] | None:
    if not _TUPLE.fullmatch(text):
        return None
    time, src, dst, sport, dport, protocol, _, decision, *rest = text.split(",")
    record = {"time": time, "src": src, "dst": dst}
    if len(rest) >= 5:
        record |= {"bytes_sent": rest[2] or "0", "bytes_received": rest[4] or "0"}
    # A security group has A or D and then the state. A virtual network has the state in their place.
    state = rest[0] if decision == "A" and rest else decision
    ports = small(sport), small(dport)
    return record, Event(
        *ports, small(_PROTOCOLS.get(protocol, protocol)), _FLAGS.get(state, SYN | FIN), _SILENCE
    )
