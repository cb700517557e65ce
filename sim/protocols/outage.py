"""Checks that first packets arrive, and only once, while central hangs for a time and then wakes."""

from collections import Counter

from .world import World

_FRAMES = 12


def misdelivery(world: World) -> str | None:
    """Call on a network whose views agree. An address that several edges hold has rules of its own."""
    machines, network, rng = world.machines, world.network, world.rng
    agents = {address: machine.agent for address, machine in machines.items() if machine.agent}
    holders = Counter(key for agent in agents.values() for key in agent.edge.lfib.hosts)
    flows = [
        (machines[address], key, at)
        for address, agent in agents.items()
        for key, (at, _) in world.hosts.items()
        if at != address and holders[key] == 1 and key[0] in agent.edge.lfib.tenants()
    ]
    if world.controller is None or world.settings.mode != "lazy" or not flows:
        return None
    process, tick, sent = world.controller.program.process, world.settings.keepalive, []
    freeze_at, thaw_at = sorted(rng.sample(range(_FRAMES), 2))
    for number in range(_FRAMES):
        if number in (freeze_at, thaw_at):
            (process.freeze if number == freeze_at else process.thaw)()
        machine, key, at = rng.choice(flows)
        sent.append((machine.identity.name, key, at, world.send(machine, key)))
        network.run(rng.choice((0.02, 0.2, 0.6)) * tick * rng.random())
    network.run(3 * tick)
    for name, key, at, frame in sent:
        copies = {
            address: count for address, one in machines.items() if (count := one.arrivals[key[0], frame])
        }
        if copies != {at: 1}:
            return f"a first packet from {name} to {key[0]}/{key[1][-1]} on e{at} arrived as {copies}"
    return None
