"""Records of declared networks and ports, for tests without a lab."""

import msgspec

from lazyctrl.central.hosts.clib import Clib
from lazyctrl.central.networks.catalog import Catalog
from lazyctrl.central.networks.draft import Draft
from lazyctrl.central.networks.entries import read_document
from lazyctrl.central.networks.usage import Usage
from lazyctrl.edge.hosts.ports import Plug
from lazyctrl.wire.links.networks import Binding, Network, Port

WEB = {"name": "web", "subnets": ["10.1.0.0/24", "fd00:1::/64"]}
MAC = "02:00:00:00:01:0b"


def binding(name="web1", ips=("10.1.0.11", "fd00:1::b"), locked=True, **network):
    return Binding(
        Port(name, "web", MAC, ips, locked), Network("web", tuple(WEB["subnets"]), **{"tenant": 7, **network})
    )


def plug(interface, number, kept=None, name="web1", **more):
    return Plug(
        interface, number, name, kept=msgspec.json.encode((name, kept)).decode() if kept else "", **more
    )


def applied(catalog, networks=(), ports=(), clib=None, force=False, delete=(), binder=None, **others):
    """Returns the change, which is then in the catalog. With a `binder` that hears of it."""
    declarations = read_document({"network": list(networks), "port": list(ports), **others})
    draft = Draft(catalog, Usage(clib or Clib()), "e{}".format, force)
    for kind, entries in declarations.items():
        draft.delete(kind, [name for name in delete if name in catalog.of(kind)])
        draft.put(kind, entries)
    change = draft.change()
    rows = catalog.apply(change, draft.next_tenant)
    if binder is not None:
        binder.changed(change, rows)
    return change


def catalog_of(networks=(WEB,), ports=(), **others):
    applied(catalog := Catalog(), networks, ports, **others)
    return catalog
