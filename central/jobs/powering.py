"""Runs the fabric: sends the edges their plan, drives the power, and reroutes adaptively."""

import asyncio
import logging
from collections.abc import Callable

from ...wire.links.messages import FabricReport, Moves
from ..core import Central
from ..fabric.power import Order, Power
from ..fabric.rounds import ROUND, Rounds
from .hook import run_hook

log = logging.getLogger(__name__)

STEP = 0.1
RESEND = 0.5
_AFTER_FAILURE = 2.0


def _reports(central: Central, power: Power) -> dict[str, FabricReport]:
    addresses = power.plan.addresses
    return {
        name: central.fabric.reports[at] for name, at in addresses.items() if at in central.fabric.reports
    }


def _dead(central: Central) -> set[str]:
    return set(map(central.edges.name, central.wheel.outages()))


async def keep_powering(central: Central, power: Power, flush: Callable[[], None]) -> None:
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_keep_planning(central, power, flush))
        tasks.create_task(_keep_steering(central, power, flush))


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
        order = power.step(addresses, reports, _dead(central), loop.time())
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


async def _keep_steering(central: Central, power: Power, flush: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    rounds = await asyncio.to_thread(Rounds, power.config)
    while True:
        plan, reports = power.plan, power.fitting(_reports(central, power), _dead(central))
        switches, moves = await asyncio.to_thread(rounds.run, plan, reports, loop.time())
        power.steer(switches)
        central.outbox.agents += [(plan.addresses[name], Moves(tuple(its))) for name, its in moves.items()]
        flush()
        await asyncio.sleep(ROUND)
