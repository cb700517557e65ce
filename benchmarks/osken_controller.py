"""An os-ken application that does central's work for a packet-in: a lookup, a packet-out and a flow-mod."""

import sys

from os_ken import cfg
from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3

from benchmarks.controllers import HOSTS, SWITCHES, TENANT_SIZE
from benchmarks.standins import FIRST_ADDRESS, spread_hosts


class Router(app_manager.OSKenApp):
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        placed = enumerate(spread_hosts(2 * SWITCHES, HOSTS, TENANT_SIZE), FIRST_ADDRESS)
        self.clib = {(host.tenant, host.mac): edge for edge, hosts in placed for host in hosts}

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        message = event.msg
        switch, tenant, mac = message.datapath, message.match["reg0"], bytes(message.data[:6])
        make, egress = switch.ofproto_parser, self.clib[tenant, mac]
        to_peer = make.OFPActionSetField(reg1=egress)
        steps = [make.OFPActionSetField(reg0=tenant), to_peer, make.NXActionResubmitTable(table_id=70)]
        switch.send_msg(
            make.OFPPacketOut(
                switch, ofproto_v1_3.OFP_NO_BUFFER, message.match["in_port"], steps, message.data
            )
        )
        rule = make.OFPFlowMod(
            switch,
            cookie=egress,
            table_id=40,
            idle_timeout=60,
            priority=100,
            match=make.OFPMatch(reg0=tenant, eth_dst=mac.hex(":")),
            instructions=[make.OFPInstructionActions(ofproto_v1_3.OFPIT_APPLY_ACTIONS, [to_peer])],
        )
        switch.send_msg(rule)


if __name__ == "__main__":
    apps = app_manager.AppManager.get_instance()
    apps.load_apps(["benchmarks.osken_controller", "os_ken.controller.ofp_handler"])
    cfg.CONF(["--ofp-listen-host", sys.argv[1], "--ofp-tcp-listen-port", "6653"])
    hub.joinall(apps.instantiate_apps(**apps.create_contexts()))
