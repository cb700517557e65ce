"""Turns captures into flows: the connections of their packets, in tunnels or not, and exported records."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from ..endpoints import Endpoints
from ..flows import BATCH_ROWS, Flows
from ..text.options import ReadOptions
from ..text.source import Source, each_file
from ..trace import Notes
from . import netflow, sflow
from .connections import SAMPLED, Connections
from .hosts import EXPORTED, Addresses, host_flows
from .overlay import Hop, Overlay
from .packets import ETHERNET, TCP, UDP, Headers, dissect
from .pcap import Packet, read_packets
from .tunnels import TUNNEL_PORTS, TUNNEL_PROTOCOLS, open_tunnel

_DEEPEST = 4  # tunnels in tunnels
_EXPORT_STARTS = (*netflow.VERSIONS, sflow.VERSION)
_SPOOLED_IN_MEMORY = 4 << 20


def read_captures(
    sources: Sequence[Source], options: ReadOptions, endpoints: Endpoints, notes: Notes
) -> Iterator[Flows]:
    """Rotated files are one stream of packets, since connections and templates outlast a file."""
    if len(sources) > 1:
        sources = sorted(sources, key=_first_time)
    with tempfile.SpooledTemporaryFile(_SPOOLED_IN_MEMORY, prefix="lazyctrl-capture-") as spool:
        capture = _Capture(options, spool, notes)
        for source in each_file(sources, notes):
            number = 1
            for packets in read_packets(source, notes):
                capture.add(packets, number)
                number += len(packets)
        yield from capture.flows(endpoints)


def _first_time(source: Source) -> float:
    try:
        return next((packets[0][0] for packets in read_packets(source, Notes()) if packets), 0.0)
    except ValueError:  # which reading it will report, with its name
        return 0.0


class _Capture:
    """Flows wait in `spool` until the last packet has shown what their addresses are."""

    def __init__(self, options: ReadOptions, spool: IO[bytes], notes: Notes) -> None:
        self._outer, self._spool, self._notes = options.outer, spool, notes
        self._addresses = Addresses()
        self._connections = Connections(options.idle_timeout, self._addresses.__getitem__, notes)
        self._overlay, self._netflow = Overlay(), netflow.NetFlow(notes)
        self._exporters: set[bytes] = set()
        self._tunnelled = self._exports = self._exported = self._lost = 0
        self._sampling = 1

    def add(self, packets: list[Packet], first_number: int) -> None:
        add, outer, lost = self._connections.add, self._outer, self._lost
        for number, (time, link, frame, length) in enumerate(packets, first_number):
            found = dissect(link, frame)
            if isinstance(found, str):
                self._skip(found, number)
                continue
            sender, receiver, protocol, flags, at = found
            if protocol == TCP or outer:
                add(time, length, sender, receiver, protocol, flags)
            elif (
                protocol == UDP
                and frame.startswith(_EXPORT_STARTS, at + 8)
                and self._export(number, time, frame, found)
            ):
                pass
            elif protocol in TUNNEL_PROTOCOLS or receiver[-2:] in TUNNEL_PORTS:
                self._packet(number, time, frame, length, found, b"")
            else:
                add(time, length, sender, receiver, protocol, flags)
        self._notes.records += len(packets)
        self._notes.progress += self._lost - lost < len(packets)
        for batch in self._connections.finished():
            self._keep(batch)
        if records := self._netflow.records:
            number_of = self._addresses
            rows = [
                (t, number_of[a + EXPORTED], number_of[b + EXPORTED], n, size) for t, a, b, n, size in records
            ]
            self._spool.write(np.array(rows, np.float64).tobytes())
            self._exported += len(records)
            records.clear()

    def _skip(self, reason: str, number: int) -> None:
        self._lost += 1
        self._notes.skip(reason, f"packet {number}")

    def _keep(self, batch: Flows) -> None:
        assert batch.time is not None and batch.bytes is not None
        self._spool.write(
            np.column_stack([batch.time, batch.src, batch.dst, batch.weight, batch.bytes]).tobytes()
        )

    def _packet(
        self, number: int, time: float, frame: bytes, length: int, found: Headers | str, tag: bytes
    ) -> None:
        """Counts the innermost packet. `tag` goes with its addresses, unless an overlay gives them a VNI."""
        hop, content, depth = None, b"", 0
        while not isinstance(found, str) and depth < _DEEPEST and (inner := open_tunnel(frame, found)):
            hop = None
            if inner.vni is not None:
                hop = found[0][:-2], found[1][:-2], inner.vni
                self._overlay.add_tunnel(*hop[:2])
                # Without its MACs, since a bounce changes one.
                content = inner.frame[12:] if inner.link == ETHERNET else inner.frame
            length -= len(frame) - len(inner.frame)
            frame, found, depth = inner.frame, inner.headers, depth + 1
        self._tunnelled += depth > 0
        if isinstance(found, str):
            self._skip(f"in a tunnel, {found}" if depth else found, number)
            return
        sender, receiver, protocol, flags, _ = found
        src, dst = sender[:-2], receiver[:-2]
        if hop:
            if not self._overlay.add_packet(Hop(*hop, src, dst), content):
                self._skip("packet seen again in another tunnel: a copy, a bounce or a detour", number)
                return
            tag = hop[2].to_bytes(3)
        self._connections.add(
            time, max(length, 0), src + tag + sender[-2:], dst + tag + receiver[-2:], protocol, flags
        )

    def _export(self, number: int, time: float, frame: bytes, found: Headers) -> bool:
        """Whether the datagram is an export."""
        sender, receiver, *_, at = found
        size = int.from_bytes(frame[at + 4 : at + 6]) - 8
        data = frame[at + 8 : at + 8 + size]
        samples = sflow.samples(data, size)
        if samples is None and not self._netflow.decode(
            sender[:-2] + receiver, data, size, time, f"packet {number}"
        ):
            return False
        self._exports += 1
        self._exporters |= {sender[:-2], receiver[:-2]}
        if len(data) < size:
            self._notes.skip("end of an export that was cut off or fragmented", f"packet {number}")
        for sample in samples or ():
            if isinstance(sample, str):
                self._notes.skip(sample, f"packet {number}")
            else:
                self._sampling = max(self._sampling, sample.rate)
                self._sampled(number, time, sample.link, sample.frame, sample.length)
        for seen, quoted in self._netflow.frames:
            self._sampled(number, seen, ETHERNET, quoted, len(quoted))
        self._netflow.frames.clear()
        return True

    def _sampled(self, number: int, time: float, link: int, frame: bytes, length: int) -> None:
        self._exported += 1
        self._packet(number, time, frame, length, dissect(link, frame), EXPORTED)

    def flows(self, endpoints: Endpoints) -> Iterator[Flows]:
        for batch in self._connections.finished(everything=True):
            self._keep(batch)
        lacks_templates = self._netflow.finish()
        if self._tunnelled:
            self._notes.warn(
                f"the tunnels of {self._tunnelled:,} packets were opened (--outer reads their ends instead)"
            )
        if self._exports:
            self._notes.warn(
                f"{self._exports:,} packets of NetFlow, IPFIX or sFlow were decoded"
                " (--outer reads their senders and receivers instead)"
            )
        if max(self._sampling, self._netflow.sampling) > 1:
            self._notes.warn(SAMPLED)
        exporters = self._exporters if self._exported or lacks_templates else set()
        topology = self._overlay.topology()
        return host_flows(self._kept, self._addresses, topology, exporters, endpoints, self._notes)

    def _kept(self) -> Iterator[Flows]:
        self._spool.seek(0)
        while data := self._spool.read(BATCH_ROWS * 5 * 8):
            time, src, dst, weight, size = np.frombuffer(data).reshape(-1, 5).T
            yield Flows(time.copy(), src.astype(np.int32), dst.astype(np.int32), weight.copy(), size.copy())
