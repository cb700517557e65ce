"""Captures for tests."""

import struct

# Explicit addresses keep scapy from asking the network for them.
MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}


def pcap(packets, link=1, order="<", nano=False):
    data = struct.pack(order + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)
    for time, packet in packets:
        ticks, frame = round(time % 1 * (1e9 if nano else 1e6)), bytes(packet)
        data += struct.pack(order + "IIII", int(time), ticks, len(frame), len(frame)) + frame
    return data
