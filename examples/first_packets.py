"""Which pings need central? Run as root."""

from lazyctrl.lab import Lab

for mode in ("normal", "lazy"):
    with Lab.up(edges=3, hosts=1, group_size=2, mode=mode) as lab:
        for target, where in (("h2", "inside the group"), ("h3", "across groups")):
            before = lab.status()["requests"]["total"]
            lab.exec("h1", "ping", "-c", 1, lab.hosts[target].ip)
            print(f"{mode} mode, {where}: {lab.status()['requests']['total'] - before} requests at central")
