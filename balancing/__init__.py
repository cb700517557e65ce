"""Policies that assign switches to controllers. See docs/balancing.md."""

from .adapter import Adapter, Decision
from .messages import Message
from .peer import Actions, Peer
from .policies import DISTRIBUTED, POLICIES, balance, make_peer
from .problem import Controller, Migration, Problem, Switch
from .resizing import apportion
from .settings import Settings

__all__ = [
    "DISTRIBUTED",
    "POLICIES",
    "Actions",
    "Adapter",
    "Controller",
    "Decision",
    "Message",
    "Migration",
    "Peer",
    "Problem",
    "Settings",
    "Switch",
    "apportion",
    "balance",
    "make_peer",
]
