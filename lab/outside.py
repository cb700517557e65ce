"""A lab's external network: one Ethernet between its gateways and the node `outside`.

That node is the network's router, and also has addresses beyond it. All are set aside for documentation, and
no route leads out of the lab.
"""

from .machines import Machines
from .spec import OUTSIDE, Spec

NETWORK, BRIDGE, DEVICE = "public", "br-ex", "eth1"
SUBNETS = "203.0.113.0/24", "2001:db8:e::/64"
ROUTER = "203.0.113.1", "2001:db8:e::1"
BEYOND = "198.51.100.7", "2001:db8:f::7"


def build_outside(spec: Spec, machines: Machines) -> None:
    machines.add_namespace(OUTSIDE, ipv6=True)
    machines.shell(
        OUTSIDE,
        "sysctl -q net.ipv6.conf.default.accept_dad=0",
        "ip link add lan address 02:00:00:00:0e:01 up type bridge mcast_snooping 0",
        machines.offloads("lan"),
        *(
            f"ip address add {ip}/{subnet.partition('/')[2]} dev lan"
            for ip, subnet in zip(ROUTER, SUBNETS, strict=True)
        ),
        *(f"ip address add {ip} dev lo" for ip in BEYOND),
    )
    for edge in spec.gateways:
        port = spec.uplink(edge)
        machines.shell(
            OUTSIDE,
            f"ip link add {port} master lan up type veth peer name {DEVICE} netns {edge}",
            machines.offloads(port),
        )
        machines.shell(
            edge,
            f"sysctl -q net.ipv6.conf.{DEVICE}.disable_ipv6=1",
            f"ip link set {DEVICE} arp off up",
            f"ovs-vsctl --timeout=60 add-br {BRIDGE} -- set Bridge {BRIDGE} datapath_type={spec.datapath}"
            f" -- add-port {BRIDGE} {DEVICE}",
        )
