"""What an agent answers: on its own API, and to questions from central."""

import asyncio
import json
from collections.abc import Callable
from typing import Any

from ...wire.http.metrics import certificate_families, exposition, process_families
from ...wire.http.server import Handler
from ...wire.layout import CENTRALS_TABLES, Table
from ...wire.links import messages as m
from ...wire.links.link import MAX_FRAME
from ...wire.openflow import messages as openflow
from ...wire.openflow.switch import Switch
from ...wire.tls.security import Security
from ..core import Edge
from .explain import Packet, explain, judgement
from .metrics import agent_families

Status = Callable[[], dict[str, Any]]

_SWITCH_TIMEOUT = 5.0


def watching_routes(status: Status, security: Security) -> dict[str, Handler]:
    return {
        "/status": lambda _: status(),
        "/metrics": lambda _: exposition(
            [*process_families(), *certificate_families(security.own), *agent_families(status())]
        ),
        "/healthz": lambda _: {"ok": True},
        "/readyz": lambda _: _readiness(status()),
    }


def _readiness(status: dict[str, Any]) -> dict[str, bool]:
    """An edge serves its group without central, so a lost control link leaves it ready."""
    if not status["switch"]:
        raise OSError("the bridge does not answer")
    if not status["group"] or not status["rules"]:
        raise OSError("central has not given this edge a group yet")
    return {"ok": True}


async def answer(question: m.Question, edge: Edge, bridge: Switch | None, status: Status) -> m.Answer:
    try:
        if question.route == "/status":
            document = json.dumps(status()).encode()
        elif question.route == "/explain":
            document = json.dumps(await _explain(question.query, edge, bridge)).encode()
        elif question.route == "/judge":
            document = json.dumps(judgement(edge, Packet.of(question.query), outward=False)).encode()
        else:
            raise ValueError(f"its release does not know {question.route}")
        if len(document) > MAX_FRAME // 2:
            raise ValueError("the answer is too large for the control link: ask on the edge itself")
    except (ValueError, KeyError, OSError) as error:
        return m.Answer(question.number, error=str(error) or "its bridge does not answer")
    return m.Answer(question.number, document)


async def _explain(query: dict[str, str], edge: Edge, bridge: Switch | None) -> object:
    if bridge is None:
        raise OSError("its bridge does not answer")
    async with asyncio.timeout(_SWITCH_TIMEOUT):
        dumps = [
            await bridge.request(openflow.flows_request(table)) for table in (*CENTRALS_TABLES, Table.RECENT)
        ]
    flows = [flow for dump in dumps for flow in openflow.parse_flows(dump)]
    return explain(edge, Packet.of(query), flows, int(query["egress"]))
