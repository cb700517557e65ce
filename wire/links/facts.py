"""The *facts* that an edge holds beside its ports' records: routers' plans, security groups, and members.

Central sends each when the edge first needs it, ahead of the binding that does, and again when it changes.
`Needed` follows once something is needed no longer, and at the start of each link. The edge keeps its facts
in its state file, as these same messages.
"""

from .messages import Message, Record, Tenant
from .routers import RouterPlan, RouterPlans
from .security_groups import GroupRules, Members


class Needed(Message, frozen=True):
    """The edge drops all other facts."""

    routers: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    members: tuple[tuple[str, Tenant], ...] = ()


class Facts(Record, frozen=True):
    plans: tuple[RouterPlan, ...] = ()
    groups: tuple[GroupRules, ...] = ()
    members: tuple[Members, ...] = ()

    def messages(self) -> tuple[Message, ...]:
        return RouterPlans(self.plans), *self.groups, *self.members


KINDS: tuple[type[Message], ...] = RouterPlans, GroupRules, Members, Needed
