"""The groups under "Needs attention". Each is also a filter of the table, so their counts agree."""

from dataclasses import dataclass

from ..catalog.summary import Tally
from ..outcomes import STALE_ADVICE, State
from .nights import Steadiness

_MOST_NOTES = 20  # the commonest kinds


@dataclass(frozen=True)
class Group:
    key: str  # its name in the page's address
    kind: str  # "stale", "noted" or a state, which sets its colour
    title: str
    resonators: list[str]
    text: str | None
    slip: str | None = None


def attention_groups(tally: Tally) -> list[Group]:
    groups = []
    if tally.stale:
        groups.append(Group("stale", "stale", Steadiness.STALE, list(tally.stale), STALE_ADVICE))
    for each in tally.attention:
        run = f", {each.run}" if each.run else ""
        title = ("error: " if each.state == State.ERROR else "") + each.reason.replace("_", " ") + run
        groups.append(Group(each.reason + run, each.state, title, each.resonators, each.advice, each.slip))
    for each in tally.notes[:_MOST_NOTES]:
        cause, _, figures = each.first_note.partition(":")
        text = f"{each.resonators[0]}:{figures}" if figures else None
        groups.append(Group(f"noted: {cause}", "noted", f"noted: {cause}", each.resonators, text, each.slip))
    return groups
