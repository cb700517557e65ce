"""Reads the description of a fabric."""

import shlex
from dataclasses import replace
from typing import Literal

import msgspec

from ...central.fabric.power import FabricConfig
from ...flowsets import DEFAULT_POLICY, Fabric, PowerModel, SubnetPolicy
from ...wire.fabric import RouteAddresses
from ..documents import read_toml

_SUBNET, _POWER = SubnetPolicy(), PowerModel()


class _File(msgspec.Struct, forbid_unknown_fields=True):
    kind: Literal["fat-tree", "leaf-spine"]
    edges: list[str]
    network: str
    mbps: float
    core_mbps: float | None = None
    k: int | None = None
    spines: int | None = None
    flow_sets: int = DEFAULT_POLICY.count
    idle_timeout: float = DEFAULT_POLICY.idle_timeout
    patience: float = DEFAULT_POLICY.patience
    margin: float = _SUBNET.margin
    hysteresis: float = _SUBNET.hysteresis
    hold: float = _SUBNET.hold
    redundancy: int = _SUBNET.redundancy
    relief: float = _SUBNET.relief
    switch_watts: float = _POWER.switch_watts
    port_watts: float = _POWER.port_watts
    sleep_watts: float = _POWER.sleep_watts
    power_hook: str = ""


def read_fabric(path: str) -> FabricConfig:
    document = read_toml(path)
    try:
        file = msgspec.convert(document, _File, strict=False)
        fabric = _fabric(file)
        RouteAddresses(fabric, file.network)
        if file.flow_sets not in (16, 32, 64, 128, 256):
            raise ValueError(
                "flow_sets is 16, 32, 64, 128 or 256: Open vSwitch hashes evenly over no other number"
            )
        return FabricConfig(
            fabric,
            file.network,
            SubnetPolicy(file.margin, file.hysteresis, file.hold, file.redundancy, file.relief),
            replace(
                DEFAULT_POLICY, count=file.flow_sets, idle_timeout=file.idle_timeout, patience=file.patience
            ),
            PowerModel(file.switch_watts, file.port_watts, file.sleep_watts),
            tuple(shlex.split(file.power_hook)),
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _fabric(file: _File) -> Fabric:
    if not file.edges:
        raise ValueError("edges must name the edges, pod after pod")
    if file.kind == "fat-tree" and file.k is not None and file.spines is None:
        core = None if file.core_mbps is None else file.core_mbps * 1e6
        return Fabric.fat_tree(file.k, file.mbps * 1e6, core_capacity=core, edges=file.edges)
    if file.kind == "leaf-spine" and file.spines is not None and file.k is file.core_mbps is None:
        return Fabric.leaf_spine(len(file.edges), file.spines, file.mbps * 1e6, edges=file.edges)
    raise ValueError("a fat-tree takes k and perhaps core_mbps, and leaf-spine takes spines")
