"""Programs written against a release keep working. Never edit a release's file to pass."""

from pathlib import Path

from tests.released.surface import describe

RELEASED = set((Path(__file__).parent / "e1ecfdc.txt").read_text().splitlines())


def breaks(released, present):
    """Facts that are gone, and what a released function, command or route now insists on."""

    def owner(fact):
        kind, name, *rest = fact.removeprefix("required ").split()
        return kind, name.partition("(")[0], rest[0] if kind == "route" else ""

    demands = {fact for fact in released | present if fact.startswith("required ")}
    owners = {owner(fact) for fact in released}
    gone = released - present - demands
    return sorted(gone | {fact for fact in demands - released if owner(fact) in owners})


def test_the_released_surface_is_whole(tmp_path):
    assert breaks(RELEASED, describe(tmp_path)) == []


def test_additions_pass_and_removals_and_new_demands_do_not():
    added = {"flag trace --other takes a value", "required flag other --from"}
    relaxed = {"required flag trace --from"}
    assert relaxed < RELEASED
    assert breaks(RELEASED, (RELEASED | added) - relaxed) == []
    assert breaks(RELEASED, RELEASED - {"command trace"}) == ["command trace"]
    for demand in ("flag trace --other", "argument trace(x)", "route GET /api/v1/alerts ?x"):
        assert breaks(RELEASED, RELEASED | {f"required {demand}"}) == [f"required {demand}"]
