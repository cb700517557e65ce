"""Runs the fabric: sends the edges their plan, drives the power, and reroutes adaptively."""

import asyncio
import logging
from collections.abc import Callable

from ...flowsets import rebalance
from ...wire.links.messages import FabricReport, Moves
from ..core import Central
from ..fabric.power import Order, Power
from .hook import run_hook

log = logging.getLogger(__name__)

STEP = 0.1
RESEND = 0.5
REBALANCE = 4.0
_AFTER_FAILURE = 2.0


def _reports(central: Central, power: Power) -> dict[str, FabricReport]:
    addresses = power.plan.addresses
    return {
        name: central.fabric.reports[at] for name, at in addresses.items() if at in central.fabric.reports
    }


async def keep_powering(central: Central, power: Power, flush: Callable[[], None]) -> None:
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_keep_planning(central, power, flush))
        tasks.create_task(_keep_rebalancing(central, power, flush))


async def _keep_planning(central: Central, power: Power, flush: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    sent, sent_at = power.plan, 0.0
    while True:
        await asyncio.sleep(STEP)
        addresses = {
            name: central.edges.by_name[name].address
            for name in power.config.fabric.edges
            if name in central.edges.by_name
        }
        reports = _reports(central, power)
        order = power.step(
            addresses, reports, set(map(central.edges.name, central.wheel.outages())), loop.time()
        )
        if power.plan is not sent or loop.time() - sent_at >= RESEND:
            if (
                power.plan.subnet
                and sent.subnet
                and (found := power.plan.subnet.faults.links - sent.subnet.faults.links)
            ):
                links = ", ".join(f"{lower} to {upper}" for lower, upper in sorted(found))
                central.events.note(f"failed in the fabric: {links}", loop.time(), logging.WARNING)
            sent, sent_at = power.plan, loop.time()
            behind = (
                at
                for name, at in addresses.items()
                if name not in reports or reports[name].epoch != sent.epoch
            )
            central.outbox.agents += [(address, sent) for address in behind]
            flush()
        if order is not None:
            await _drive(central, power, order)


async def _drive(central: Central, power: Power, order: Order) -> None:
    action = "on" if order.on else "off"
    variables = {"LAZYCTRL_ACTION": action, "LAZYCTRL_SWITCHES": " ".join(sorted(order.switches))}
    worked = not power.config.hook or await run_hook(power.config.hook, variables)
    power.done(order, worked)
    if worked:
        central.events.note(
            f"powered {action}: {variables['LAZYCTRL_SWITCHES']}"[:300], asyncio.get_running_loop().time()
        )
    else:
        await asyncio.sleep(_AFTER_FAILURE)


async def _keep_rebalancing(central: Central, power: Power, flush: Callable[[], None]) -> None:
    while True:
        await asyncio.sleep(REBALANCE)
        plan = power.plan
        reports = {
            name: one.flow_sets for name, one in _reports(central, power).items() if one.epoch == plan.epoch
        }
        if plan.subnet is None or not any(reports.values()):
            continue
        try:
            moves = await asyncio.to_thread(rebalance, plan.fabric, plan.subnet, reports)
        except ValueError as error:
            log.warning("no adaptive rerouting this time: %s", error)
            continue
        central.outbox.agents += [
            (plan.addresses[name], Moves(tuple(its))) for name, its in moves.items() if its
        ]
        flush()
