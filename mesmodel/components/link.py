"""Communication links."""

from __future__ import annotations

from mesmodel.components.base import Record
from mesmodel.components.fields import text


class Link(Record):
    """Lets two agents talk, both ways.

    Without any links, a sparse connected graph is derived from the bodies and lines. With some,
    an agent that none of them names is attached to an agent of its body, with a warning.
    """

    from_: str = text("An agent's name.", kw_only=False, required=True)
    to: str = text("Another agent's name.", kw_only=False, required=True)
