"""Small makers of the overlay's records, and a switch's flow table in memory."""

import struct

from lazyctrl.bloom import BloomFilter, mac_key
from lazyctrl.wire.layout import FLAGS, LANE, ORIGIN, PEER, REASON, ROUTER, TENANT
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow import fields
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Command, Flow


def mac(number):
    return (2 << 40 | number).to_bytes(6)


def ip(number):
    return (10 << 24 | number).to_bytes(4)


def advert(edge, version=1, hosts=(), tenants=(1,)):
    """`hosts` are the numbers of tenant 1's hosts that its filter matches."""
    bloom = BloomFilter.of([mac_key(1, mac(host)) for host in hosts])
    return m.Advert(edge, version, bloom.encode(), tenants)


def identity(edge, capacity=1000, revision=0):
    return m.Identity(f"e{edge}", edge, mac(edge), edge.to_bytes(8), capacity, revision=revision)


def drain(queue):
    taken = queue.copy()
    queue.clear()
    return taken


def packet_in(context, frame):
    registers = zip((TENANT, REASON, FLAGS, ORIGIN, LANE, PEER, ROUTER), context[1:], strict=True)
    match = fields.IN_PORT(context.in_port) + b"".join(field(value) for field, value in registers if value)
    head = struct.pack("!IHBBQ", openflow.NO_BUFFER, len(frame), 1, 82, 0)
    return openflow.message(openflow.Type.PACKET_IN, head + openflow.pack_match(match) + bytes(2) + frame)


def split_messages(data):
    while data:
        length = int.from_bytes(data[2:4])
        assert 8 <= length <= len(data)
        yield data[:length]
        data = data[length:]


class FlowTable:
    def __init__(self):
        self.flows = {}

    def dump(self):
        return list(self.flows.values())

    def put(self, flow):
        self.flows[flow.table, flow.priority, flow.match] = flow

    def apply(self, flow_mods):
        for data in flow_mods:
            cookie, mask, table, command, priority = struct.unpack_from("!QQBB4xH", data, 8)
            match, end = openflow.unpack_match(data, 48)
            if command == Command.ADD:
                self.put(Flow(table, priority, cookie, match, data[end:]))
            else:
                assert command == Command.DELETE_STRICT
                found = self.flows.get((table, priority, match))
                if found and found.cookie & mask == cookie & mask:
                    del self.flows[table, priority, match]
        return len(flow_mods)
