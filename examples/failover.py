"""What does a cut tunnel cost, and a host's move? Run as root."""

from lazyctrl.lab import Lab, Streams

with Lab.up(edges=3, hosts=1) as lab:
    print("watch it at", lab.dashboard())
    with Streams(lab, [("h1", "h2")], rate=500) as streams, lab.cut("e1", "e2", only="tunnels"):
        streams.await_flow(packets=500)
        print("the way is now", " > ".join(lab.explain("h1", "h2")["edges"]))
        tally = streams.finish()
    print(f"the cut lost {tally.lost} of {tally.sent} packets")

    with Streams(lab, [("h1", "h2")], rate=500) as streams:
        lab.move_host("h2", "e3")
        streams.await_flow()
        print(f"the move paused the stream for {1000 * streams.finish().pause:.0f} ms")
