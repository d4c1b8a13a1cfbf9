"""Programs written against a release keep working. Never edit a release's file to pass."""

from pathlib import Path

from tests.released.surface import describe

RELEASES = {
    path.stem: set(path.read_text().splitlines()) for path in Path(__file__).parent.glob("*.txt")
}
RELEASED = RELEASES["e1ecfdc"]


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
    present = describe(tmp_path)
    broken = {name: breaks(facts, present) for name, facts in RELEASES.items()}
    assert broken == {"e1ecfdc": [], "e6b68af": []}


def test_additions_pass_and_removals_and_new_demands_do_not():
    added = {"flag trace --other takes a value", "required flag other --from"}
    relaxed = {"required flag trace --from"}
    assert relaxed < RELEASED
    assert breaks(RELEASED, (RELEASED | added) - relaxed) == []
    assert breaks(RELEASED, RELEASED - {"command trace"}) == ["command trace"]
    for demand in ("flag trace --other", "argument trace(x)", "route GET /api/v1/alerts ?x"):
        assert breaks(RELEASED, RELEASED | {f"required {demand}"}) == [f"required {demand}"]
