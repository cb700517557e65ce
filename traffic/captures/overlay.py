"""Works out from an overlay's tunnels which switch each host is behind.

One packet may cross the underlay several times: it is flooded, or a switch that lacks its host bounces it,
or it takes a detour. But what comes to a switch on the way also leaves it. So a host is behind the switch
that gives out the most of its packets, less those that it takes in. For a host that only receives, the
signs are turned round.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

_RECENT_PACKETS = 8192

Host = tuple[int, bytes]  # a VNI and an address


class Hop(NamedTuple):
    ingress: bytes
    egress: bytes
    vni: int
    src: bytes
    dst: bytes


class Topology(NamedTuple):
    switches: set[bytes]
    behind: dict[Host, bytes]
    # Hosts that sent from behind more than one switch.
    roaming: list[Host]


class Overlay:
    def __init__(self) -> None:
        self._tunnels: set[tuple[bytes, bytes]] = set()
        self._hops: Counter[Hop] = Counter()
        # By its hash, the tunnel in which each recent packet was first seen; in two generations.
        self._recent: dict[int, tuple[bytes, bytes]] = {}
        self._older: dict[int, tuple[bytes, bytes]] = {}

    def add_tunnel(self, ingress: bytes, egress: bytes) -> None:
        self._tunnels.add((ingress, egress))

    def add_packet(self, hop: Hop, content: bytes) -> bool:
        """False if the same packet has just been seen in another tunnel."""
        self._hops[hop] += 1
        digest, tunnel = hash((hop.vni, content)), hop[:2]
        if first := self._recent.get(digest) or self._older.get(digest):
            return first == tunnel
        if len(self._recent) == _RECENT_PACKETS:
            self._recent, self._older = {}, self._recent
        self._recent[digest] = tunnel
        return True

    def topology(self) -> Topology:
        mirrors = self._mirrors()
        sent: defaultdict[Host, Counter[bytes]] = defaultdict(Counter)
        received: defaultdict[Host, Counter[bytes]] = defaultdict(Counter)
        for (ingress, egress, vni, src, dst), count in self._hops.items():
            if (ingress, egress) in mirrors:
                continue
            if not is_multicast(src) and any(src):
                sent[vni, src][ingress] += count
                sent[vni, src][egress] -= count
            if not is_multicast(dst) and not is_multicast(egress):
                received[vni, dst][egress] += count
                received[vni, dst][ingress] -= count
        behind = {host: votes.most_common(1)[0][0] for host, votes in received.items()}
        for host, votes in sent.items():
            if +votes or host not in behind:
                behind[host] = votes.most_common(1)[0][0]
        switches = {end for tunnel in self._tunnels - mirrors for end in tunnel if not is_multicast(end)}
        return Topology(switches, behind, [host for host, votes in sent.items() if len(+votes) > 1])

    def _mirrors(self) -> set[tuple[bytes, bytes]]:
        """Clouds mirror packets in VXLAN too. Both directions then go to a collector, which sends nothing."""
        senders = {ingress for ingress, _ in self._tunnels}
        collectors = {
            hop.egress
            for hop in self._hops
            if hop.egress not in senders
            and not is_multicast(hop.egress)
            and hop.src != hop.dst
            and hop._replace(src=hop.dst, dst=hop.src) in self._hops
        }
        return {tunnel for tunnel in self._tunnels if tunnel[1] in collectors}


def is_multicast(address: bytes) -> bool:
    return address[0] >= (224 if len(address) == 4 else 255)
