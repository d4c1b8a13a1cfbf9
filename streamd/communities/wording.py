"""The sentence that explains a community."""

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
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


def reason(assessment: Assessment, unit: str) -> str:
    interior, circulation = assessment.interior, assessment.circulation
    size, times = len(interior.names), interior.transfers["time"]
    opening = _OPENINGS[assessment.shape].format(
        n=size,
        others=size - 1,
        amount=_amount(circulation.volume, unit),
        first=_amount(interior.transfers["weight"].max(), unit) if unit else "Money",
    )
    if circulation.circulates:
        returned = f"{circulation.returned:.0%} of the money came back to its payer"
    elif circulation.returned >= 0.01:
        returned = "money only went back and forth"
    else:
        returned = "no money came back"
    contact = _CONTACTS.get(interior.watchlist, "")
    return (
        f"{opening} in {len(times):,} transfers{_span(times[-1] - times[0])}; {returned}{contact}."
    )


def _amount(value: float, unit: str) -> str:
    figure = (
        f"{value:,.0f}"
        if value >= 1000
        else f"{float(f'{value:.4g}'):.12f}".rstrip("0").rstrip(".")
    )
    return f"{figure} {unit}" if unit else f"a total of {figure}"


def _span(seconds: float) -> str:
    if seconds < 2:
        return ""
    name, length = next((unit for unit in _UNITS if seconds >= 2 * unit[1]), ("seconds", 1))
    return f" over {seconds / length:,.0f} {name}"
