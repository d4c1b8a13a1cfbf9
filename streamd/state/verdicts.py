"""What a team has decided about alerts, as labels for a backtest."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

from connectors.errors import InputError
from streamd.state.folder import HISTORY
from streamd.state.history import History


def verdicts_in(folder: Path) -> dict[str, bool]:
    """True for each address of an alert that a person has escalated, false if one was dismissed.

    An address with both verdicts is illicit. An alert that was taken back says nothing.
    """
    if not (folder / HISTORY).is_file():
        raise InputError(f"{folder} is no state folder: it has no {HISTORY}")
    labels: dict[str, bool] = {}
    with closing(History(folder / HISTORY, read_only=True)) as history:
        notes = history.notes
        if (by_hand := notes.triaged_by_hand()) is None or notes.problem:
            raise InputError(notes.problem or f"cannot read the notes in {folder}")
        for state in ("dismissed", "escalated"):
            for id in set(by_hand).intersection(notes.in_states(state)):
                if (alert := history.alert(id)) and not alert.taken_back:
                    labels |= dict.fromkeys(alert.addresses, state == "escalated")
    if not labels:
        raise InputError(
            f"nobody has escalated or dismissed an alert in {folder}, so it has no labels"
        )
    return labels
