"""What kind of group a set of nodes is, how much it matters, and the sentence that says so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from connectors.wording import amount, counted, percent, span
from streamd.communities.circulation import Circulation
from streamd.communities.interior import Interior
from streamd.communities.scores import speed_part, volume_part
from streamd.findings.records import ScoreParts, Shape
from streamd.graph.wallets import wallet_labels
from streamd.graph.window import Graph

_POSTAGE_FEES = 0.25  # of the principal: who spends more on fees is not moving money
_RING_PAIRS_PER_MEMBER = 1.25
_CYCLE_RETURNED = 0.25  # less comes back on no round trip within the default limits
_OPENINGS = {
    "ring": "{n} addresses passed {money} along a ring",
    "cycle": "{Money} went round {n} addresses",
    "dense": "{n} closely linked addresses moved {money} among themselves",
    "scatter-gather": "{n} addresses moved {money} from one through the others to one",
    "hub": "{n} addresses moved {money} mostly through {hub}",
    "wallet": "{n} addresses {wallets} moved {money}",
    "mesh": "{n} loosely linked addresses moved {money} among themselves",
}
_CONTACTS = {1.0: "; a member is on a watchlist", 0.5: "; a counterparty is on a watchlist"}
_WALLET_LIMIT = 1000  # addresses that are searched for a link between two members


@dataclass(frozen=True)
class Assessment:
    interior: Interior
    circulation: Circulation
    shape: Shape

    def parts(self, typical: float) -> ScoreParts:
        """`typical` is the window's median transfer."""
        principal = self.circulation.principal
        is_postage = self.circulation.fees > _POSTAGE_FEES * principal
        return ScoreParts(
            cohesion=round(self.interior.cohesion, 4),
            returned=round(self.circulation.returned, 4),
            volume=0.0 if is_postage else volume_part(principal, typical),
            speed=speed_part(self.circulation.hold_seconds),
            watchlist=self.interior.watchlist,
        )


def shape_of(interior: Interior, circulation: Circulation, round_trip: bool) -> Shape:
    """The first shape that fits. docs/communities.md has the same list in words.

    `round_trip` says that the cycle search found these members.
    """
    size, transfers, counts = len(interior.names), len(interior.transfers), interior.counts
    pays = counts > 0
    neighbours = (pays | pays.T).sum(axis=1)
    pairs, most = neighbours.sum() // 2, neighbours.max()
    # One member deals with nearly all the others, which have few dealings among themselves.
    is_star = size >= 7 and most >= 0.8 * (size - 1) and most >= 0.55 * pairs
    came_round = circulation.circulates and circulation.returned >= _CYCLE_RETURNED
    if circulation.joint_share >= 0.5 and not came_round:
        return "wallet"
    if circulation.service_share >= 0.5:
        return "hub"
    if size <= pairs <= _RING_PAIRS_PER_MEMBER * size and pays.any(0).all() and pays.any(1).all():
        if came_round and transfers < 2 * size:
            return "cycle"
        if came_round or pays.sum() < 1.5 * pairs:
            return "ring"
    detours = pays.astype(np.int32) @ pays  # the paths of two hops from each member to each
    np.fill_diagonal(detours, 0)
    if 2 * detours.max() >= max(4, 0.75 * pairs):
        return "scatter-gather"
    if pairs >= 1.5 * size and pairs >= size * (size - 1) / 7 and not is_star:
        return "dense"
    if round_trip and circulation.circulates:
        return "cycle"
    if size >= 5 and ((counts + counts.T).sum(axis=1).max() >= 0.8 * transfers or is_star):
        return "hub"
    return "mesh"


def reason(graph: Graph, assessment: Assessment) -> str:
    """Its amount is the principal: money that passes several members counts once."""
    interior, circulation, shape = assessment.interior, assessment.circulation, assessment.shape
    times, unit = interior.transfers["time"], graph.unit_of(interior.names[0])
    money = amount(circulation.principal, unit)
    money = money if unit else f"an amount of {money}"
    opening = _OPENINGS[shape].format(
        n=len(interior.names),
        money=money,
        Money=money[0].upper() + money[1:],
        hub="likely services" if circulation.service_share >= 0.5 else "one of them",
        wallets=_wallets(graph, assessment) if shape == "wallet" else "",
    )
    if circulation.circulates:
        returned = f"{percent(circulation.returned)} of the money came back to its payer"
    elif circulation.returned >= 0.01:
        returned = "money only went back and forth"
    elif circulation.service_share:
        returned = "no money came back, unless through a likely service"
    else:
        returned = "no money came back"
    contact = _CONTACTS.get(interior.watchlist, "")
    return f"{opening}{ending(len(times), np.ptp(times))}; {returned}{contact}."


def ending(transfers: int, seconds: float) -> str:
    """` in 12 transfers over 3 days`."""
    over = f" over {span(seconds)}" if seconds >= 2 else ""
    return f" in {counted(transfers, 'transfer')}{over}"


def _wallets(graph: Graph, assessment: Assessment) -> str:
    nodes = assessment.interior.nodes
    if not graph.has_coins:
        return "that mostly make change or pay jointly"
    count = len(np.unique(wallet_labels(graph, nodes[nodes >= 0], _WALLET_LIMIT)))
    if count == 1:
        return "that spend together, as one wallet does,"
    return f"in {count} wallets, with much change or joint spending,"
