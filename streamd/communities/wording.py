"""The sentence that explains a community."""

from connectors.wording import amount, percent, span
from streamd.communities.assessment import Assessment

_OPENINGS = {
    "ring": "{n} addresses passed {amount} along a ring",
    "cycle": "{first} went round {n} addresses",
    "dense": "{n} closely linked addresses moved {amount} among themselves",
    "scatter-gather": "{n} addresses moved {amount} from one through the others to one",
    "hub": "{others} addresses moved {amount} mostly through one",
    "wallet": "{n} addresses that spend together, as one wallet does, moved {amount}",
    "mesh": "{n} loosely linked addresses moved {amount} among themselves",
}
_CONTACTS = {1.0: "; a member is on a watchlist", 0.5: "; a counterparty is on a watchlist"}


def reason(assessment: Assessment, unit: str) -> str:
    interior, circulation = assessment.interior, assessment.circulation
    size, times = len(interior.names), interior.transfers["time"]
    opening = _OPENINGS[assessment.shape].format(
        n=size,
        others=size - 1,
        amount=_money(circulation.volume, unit),
        first=_money(interior.transfers["weight"].max(), unit) if unit else "Money",
    )
    if circulation.circulates:
        returned = f"{percent(circulation.returned)} of the money came back to its payer"
    elif circulation.returned >= 0.01:
        returned = "money only went back and forth"
    else:
        returned = "no money came back"
    contact = _CONTACTS.get(interior.watchlist, "")
    seconds = times[-1] - times[0]
    lasting = f" over {span(seconds)}" if seconds >= 2 else ""
    return f"{opening} in {len(times):,} transfers{lasting}; {returned}{contact}."


def _money(value: float, unit: str) -> str:
    return amount(value, unit) if unit else f"a total of {amount(value)}"
