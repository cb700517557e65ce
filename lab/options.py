"""What `lazyctrl lab up` and `Lab.up` take, and the lab that it comes to."""

import os
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from .spec import (
    MAX_CONTROLLERS,
    MAX_EDGES,
    STAGE,
    FabricSpec,
    Spec,
    numbered_edges,
    patient_flags,
    spread_hosts,
)

Several = Annotated[int, Meta(ge=0, le=MAX_CONTROLLERS)]


class Options(msgspec.Struct, forbid_unknown_fields=True):
    """Each is the flag of `lab up` with that name, but for a file it is what the file would hold."""

    edges: Annotated[int, Meta(ge=1, le=MAX_EDGES)] = 6
    hosts: Annotated[int, Meta(ge=0, le=250)] | None = None
    tenants: Annotated[int, Meta(ge=1, le=250)] = 1
    networks: dict[str, Any] | None = None
    group_size: Annotated[int, Meta(ge=1, le=MAX_EDGES)] | None = None
    groups: list[list[str]] | None = None
    guests: dict[str, list[str]] = {}
    controllers: Several = 0
    etcd: Several = 0
    pool: Several = 0
    fat_tree: Annotated[int, Meta(ge=2, le=8)] | None = None
    spines: Annotated[int, Meta(ge=1, le=16)] | None = None
    mbps: Annotated[float, Meta(ge=0.1, le=100_000)] = 20.0
    gateways: Annotated[int, Meta(ge=0, le=4)] = 0
    insecure: bool = False
    mode: Literal["lazy", "normal"] = "lazy"
    rules: Literal["host", "flow"] = "host"
    central_flags: list[str] = []
    edge_flags: list[str] = []
    ovs: str | None = None
    gfib: Literal["auto", "native", "agent"] = "auto"
    datapath: Literal["netdev", "system"] = "netdev"

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        plain = {key: os.fspath(one) if isinstance(one, os.PathLike) else one for key, one in given.items()}
        try:
            return msgspec.convert(plain, cls)
        except msgspec.ValidationError as error:
            raise ValueError(f"the lab's options: {error}") from None

    def spec(self) -> Spec:
        if self.fat_tree and self.spines:
            raise ValueError("a lab has one fabric: a fat-tree, or spines")
        edges = numbered_edges(self.fat_tree**2 // 2 if self.fat_tree else self.edges)
        size = self.group_size or (3 if self.groups is None else 0)
        groups = self.groups or [edges[at : at + (size or 1)] for at in range(0, len(edges), size or 1)]
        named = (name for names in (*groups, self.guests, *self.guests.values()) for name in names)
        if strangers := [name for name in named if name not in edges]:
            raise ValueError(f"the groups name {strangers[0]!r}, and this lab's edges are e1 to {edges[-1]}")
        flags = ["--mode", self.mode, "--rules", self.rules, *(["--group-size", str(size)] if size else [])]
        flags += patient_flags(len(edges)) * (len(edges) > STAGE)
        per_edge = (2 if self.networks is None else 0) if self.hosts is None else self.hosts
        spec = Spec(
            edges,
            groups,
            self.guests,
            spread_hosts(edges, per_edge, self.tenants, ipv6=True),
            [*flags, *self.central_flags],
            self.edge_flags,
            self.gfib,
            self.ovs and os.path.realpath(self.ovs),
            datapath=self.datapath,
            gateways=edges[len(edges) - min(self.gateways, len(edges)) :],
            tls=not self.insecure,
            directory=os.getcwd(),
        )
        if tiers := self.fat_tree or self.spines:
            spec.fabric = FabricSpec("fat-tree" if self.fat_tree else "leaf-spine", tiers, self.mbps)
        if self.controllers or self.etcd or self.pool:
            spec.controllers = [f"c{number}" for number in range(1, (self.controllers or 1) + 1)]
            spec.etcd, spec.pool = self.etcd or (3 if len(spec.controllers) >= 3 else 1), self.pool
        return spec
