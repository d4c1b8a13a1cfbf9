"""The sentence that explains a group."""

import numpy as np

from connectors.wording import amount, counted, percent, span
from streamd.communities.assessment import Assessment
from streamd.graph.wallets import wallet_labels
from streamd.graph.window import Graph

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
    return f" in {counted(transfers, 'transfer')}" + (
        f" over {span(seconds)}" if seconds >= 2 else ""
    )


def _wallets(graph: Graph, assessment: Assessment) -> str:
    nodes = assessment.interior.nodes
    if not graph.has_coins:
        return "that mostly make change or pay jointly"
    count = len(np.unique(wallet_labels(graph, nodes[nodes >= 0], _WALLET_LIMIT)))
    if count == 1:
        return "that spend together, as one wallet does,"
    return f"in {count} wallets, with much change or joint spending,"
