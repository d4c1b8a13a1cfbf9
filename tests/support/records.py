"""Communities and alerts made by hand, for tests of what stores and carries them."""

from msgspec.structs import replace

from streamd.findings.records import Alert, Change, Community, ScoreParts, Transfer


def community(id, members="abc", *, time=100.0, **fields):
    members = tuple(members)
    ring = zip(members, (*members[1:], members[0]), strict=True)
    plain = Community(
        id=id,
        members=members,
        shape="ring",
        score=0.5,
        parts=ScoreParts(1.0, 1.0, 0.5, 0.5, 0.0),
        reason="Money goes round.",
        circulates=True,
        volume=float(len(members)),
        transfers=len(members),
        hits=1,
        status="active",
        first_seen=time,
        last_seen=time,
        evidence=tuple(Transfer(source, target, 1.0, time) for source, target in ring),
        history=(Change("formed", time, len(members)),),
    )
    return replace(plain, **fields)


def alert(id, **fields):
    return replace(Alert(id, "community_formed", "warning", 100.0, "A ring formed."), **fields)


def resolved(firing, time=200.0):
    return replace(firing, status="resolved", resolved_time=time)
