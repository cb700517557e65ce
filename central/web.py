"""The routes for watching central: dashboard, metrics, health and the API's description."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .daemon import Daemon


def add_routes(daemon: "Daemon") -> None:
    """Adds to `daemon.gets`, after all other routes are there."""
