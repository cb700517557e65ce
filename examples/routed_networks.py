"""Two networks, a router and a security group. Writes the tunnel's packets to tunnel.pcap. Run as root."""

from lazyctrl.lab import Lab

NETWORKS = {
    "network": [{"name": "web", "subnets": ["10.1.0.0/24"]}, {"name": "db", "subnets": ["10.2.0.0/24"]}],
    "router": [{"name": "r", "networks": ["web", "db"]}],
    "security_group": [{"name": "pings", "rules": [{"protocol": "icmp", "remote": "10.1.0.0/24"}]}],
    "port": [{"name": "db1", "network": "db", "security_groups": ["pings"]}],
}

with Lab.up(edges=2, networks=NETWORKS) as lab:
    web = lab.add_host("e2", network="web")
    with lab.capture("tunnel.pcap", "e1", "e2") as capture:
        print(lab.exec(web.name, "ping", "-c", 1, "-w", 10, lab.hosts["db1"].ip).splitlines()[1])
    print(f"captured {capture.packets} packets")
    print("port 5432:", lab.explain(web, "db1", port=5432)["steps"][-1]["text"])
