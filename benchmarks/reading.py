"""How fast, and in how much memory, flows and captures are read.

Each reading runs in a process of its own, for its CPU time and peak memory. The peers are a loop over
Python's csv module that does the same work, scapy's full dissection, and LazyCtrl's own last release, or
the commit that LAZYCTRL_PEER_COMMIT names.
"""

import csv
import json
import os
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks.figures import JOB, Figure, main, peak_megabytes
from lazyctrl.traffic import Flows, open_trace, synthetic, to_matrix

HEADERS = {
    "narrow": "time,src,dst",
    "exporter": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows",
}


def day_of_rows(shape: str, count: int) -> str:
    """Syn-A's flows, among 65,090 addresses. The exporter's are out of order, as real ones are."""
    trace, _ = synthetic("syn-a", count=count)
    hosts = [f"10.{host >> 16}.{host >> 8 & 255}.{host & 255}" for host in range(len(trace.endpoints))]
    flows, random = Flows.join(list(trace)), np.random.default_rng(0)
    ends = zip(flows.src.tolist(), flows.dst.tolist(), strict=True)
    if shape == "narrow":
        rows = zip((flows.time + 1.7e9).tolist(), ends, strict=True)
        return "".join(f"\n{at:.6f},{hosts[src]},{hosts[dst]}" for at, (src, dst) in rows)
    dates = ((flows.time + 1.7e9 - random.random(count) * 300) * 1000).astype("datetime64[ms]").astype(str)
    rows = zip(dates.tolist(), ends, random.integers(1024, 65536, count).tolist(), strict=True)
    return "".join(
        f"\n{date.replace('T', ' ')},0.120,6,{hosts[src]},{port},{hosts[dst]},443,12,{port * 3},1"
        for date, (src, dst), port in rows
    )


def write_csv(path: Path, shape: str, count: int) -> None:
    """One day's rows, at ten different dates."""
    day = day_of_rows(shape, count // 10)
    first_digits = 170 if shape == "narrow" else 2023
    with path.open("w") as file:
        file.write(HEADERS[shape])
        file.writelines(day.replace(f"\n{first_digits}", f"\n{first_digits + step}") for step in range(10))
        file.write("\n")


def write_json(path: Path, count: int) -> None:
    """Zeek's conn log."""
    with path.open("w") as file:
        for row in day_of_rows("narrow", count).split():
            at, src, dst = row.split(",")
            ends = {"id.orig_h": src, "id.orig_p": 40000, "id.resp_h": dst, "id.resp_p": 443}
            sizes = {"proto": "tcp", "duration": 0.12, "orig_ip_bytes": 400, "resp_ip_bytes": 500}
            file.write(json.dumps({"ts": float(at), "uid": "CHhAvVGS1DHFjwGM9", **ends, **sizes}) + "\n")


def frame_of(src: int, dst: int, protocol: int, payload: bytes) -> bytes:
    ip = struct.pack("!BBHIBBHII", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0, src, dst)
    return b"\2" * 12 + b"\x08\x00" + ip + payload


def datagram(src: int, dst: int, sport: int, dport: int, data: bytes) -> bytes:
    return frame_of(src, dst, 17, struct.pack("!4H", sport, dport, 8 + len(data), 0) + data)


def packet(kind: str, number: int, connection: int) -> bytes:
    src, dst, port = 0x0A000000 + connection % 5000, 0x0A010000 + connection % 97, 20000 + connection % 40000
    if kind == "UDP":
        return datagram(src, dst, port, 9000, b"\1" * 200)
    if kind == "NetFlow 9":  # a template, and 30 records
        template = struct.pack("!12H", 0, 24, 256, 4, 8, 4, 12, 4, 1, 4, 22, 4)
        records = b"".join(struct.pack("!4I", src + at, dst, 900, 1000) for at in range(30))
        head = struct.pack("!HH4I", 9, 31, 2000, 1_700_000_000, number, 0)
        return datagram(1, 2, 40000, 2055, head + template + struct.pack("!HH", 256, 484) + records)
    frame = frame_of(
        src, dst, 6, struct.pack("!HHIIBBHI", port, 9000, number, 1, 0x50, 0x10, 512, 0) + bytes(200)
    )
    if kind == "VXLAN":
        switches = (0xC6120000 + host % 50 for host in (src, dst))
        return datagram(*switches, port, 4789, struct.pack("!II", 0x08000000, 7 << 8) + frame)
    return frame


def write_capture(path: Path, kind: str, count: int) -> None:
    """Over Ethernet, in connections of about ten packets."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for number, jitter in enumerate(random.integers(200, size=count).tolist()):
            frame = packet(kind, number, number // 10 + jitter)
            file.write(
                struct.pack("<IIII", number // 1000, number % 1000 * 1000, len(frame), len(frame)) + frame
            )


def scan(path: str) -> int:
    return open_trace(path).records


def matrix(path: str) -> int:
    trace = open_trace(path)
    to_matrix(trace)
    return trace.records


def time_order(path: str) -> int:
    return sum(map(len, open_trace(path).in_time_order()))


def csv_module(path: str) -> int:
    pairs: Counter[tuple[str, str]] = Counter()
    latest = 0.0
    with open(path, newline="") as file:
        rows = csv.reader(file)
        if len(next(rows)) == 3:
            for at, src, dst in rows:
                latest = max(latest, float(at))
                pairs[src, dst] += 1
        else:
            for row in rows:
                latest = max(latest, datetime.fromisoformat(row[0]).timestamp())
                pairs[row[3], row[5]] += int(row[9])
    return pairs.total()


def scapy_dissection(path: str) -> int:
    from scapy.layers.netflow import NetflowSession
    from scapy.utils import PcapReader

    with PcapReader(path) as packets:
        # The session applies NetFlow's templates, without which its records stay bytes.
        session = NetflowSession()
        return sum("TCP" in one or "NetflowHeaderV9" in session.process(one) for one in packets)


JOBS = {job.__name__: job for job in (scan, matrix, time_order, csv_module, scapy_dissection)}


def run_job(name: str, path: str) -> None:
    """Times the work alone: no side pays for its imports."""
    if name == "scapy_dissection":
        import scapy.layers.netflow
        import scapy.layers.vxlan  # noqa: F401
    elif name == "matrix":
        import lazyctrl.grouping  # noqa: F401
    started = time.process_time()
    records = JOBS[name](path)
    seconds = time.process_time() - started
    print(json.dumps([records, seconds, peak_megabytes()]))


def compare(label: str, path: Path, records: int, jobs: list[str], at_most: float | None = None):
    """The last job is the peer. Jobs take turns, so that a busy spell slows them alike."""
    seconds, memory = ({job: [] for job in jobs} for _ in range(2))
    for job in 3 * jobs:
        command = [sys.executable, "-m", "benchmarks.reading", JOB, job, str(path)]
        read, spent, peak = json.loads(subprocess.check_output(command))
        if read != records:
            raise SystemExit(f"{job} read {read:,} of {records:,} records")
        seconds[job].append(spent)
        memory[job].append(peak)
    *ours, peer = jobs
    for job in ours:
        name = f"{records:,} {label}: {job}"
        yield Figure(name, "s of CPU", seconds[job], peer, seconds[peer], at_most=at_most)
        yield Figure(name, "MB", memory[job], peer, memory[peer])


def beside_release(label: str, path: Path, release: Path, commit: str):
    """The same job, with the same file, in turns."""
    seconds = {"": [], str(release): []}
    for code in 5 * list(seconds):
        command = [sys.executable, "-m", "benchmarks.reading", JOB, "scan", str(path)]
        records, spent, _ = json.loads(
            subprocess.check_output(command, env=os.environ | {"PYTHONPATH": code})
        )
        seconds[code].append(spent)
    return Figure(
        f"{records:,} {label}: scan", "s of CPU", seconds[""], commit, seconds[str(release)], at_most=1.05
    )


def measure(args):
    from benchmarks.release import RELEASE, unpack_release  # which the release itself could not import

    flows, packets = (200_000, 5000) if args.quick else (10_000_000, 20_000)
    with tempfile.TemporaryDirectory(prefix="lazyctrl-reading-") as folder:
        path = Path(folder) / "input"
        commit = os.environ.get("LAZYCTRL_PEER_COMMIT", RELEASE)
        release = unpack_release(Path(folder) / "release", commit)
        for shape in HEADERS:
            write_csv(path, shape, min(flows, 1_000_000))
            yield beside_release(f"{shape} rows", path, release, commit)
        write_json(path, 10 * packets)
        yield beside_release("JSON records", path, release, commit)
        for kind in ("TCP", "UDP"):
            write_capture(path, kind, 20 * packets)
            yield beside_release(f"{kind} packets", path, release, commit)
        for shape, jobs in (("narrow", ["matrix"]), ("exporter", ["matrix", "time_order"])):
            write_csv(path, shape, flows)
            yield from compare(f"{shape} rows", path, flows, [*jobs, "csv_module"])
        for kind, count in (("TCP", packets), ("VXLAN", packets // 2), ("NetFlow 9", packets // 10)):
            write_capture(path, kind, count)
            target = 0.1 if kind == "TCP" else None
            yield from compare(f"{kind} packets", path, count, ["scan", "scapy_dissection"], at_most=target)


if __name__ == "__main__":
    run_job(*sys.argv[2:]) if sys.argv[1:2] == [JOB] else main(measure, __doc__)
