"""What the columns of one table, or the fields of one shape of object, mean by their names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace as changed

from connectors.formats.columns import Settled, find_column
from connectors.formats.context import InputContext
from connectors.formats.ledgers.profiles import PROFILES
from connectors.formats.profile import Profile
from connectors.formats.roles import (
    AMOUNTS,
    ATTRIBUTE,
    ROLES,
    TIME_OF_DAY,
    Roles,
    bare_name,
    role_called,
    usual_roles,
    words_of,
)

ONLY, SKIP = "only:", "skip:"  # before the roles of columns by which a profile filters
OUTER = "outer:"  # before the role of a field that a JSON object has from the one around it
NO_PROFILE = Profile("", requires=("",))
_UNSHOWN = ("height", "block", "call_type", "signer")
_RIVALS = {
    **dict.fromkeys(AMOUNTS, AMOUNTS),
    "transaction": ("id",),
    "status": ("outcome", "error"),
}


@dataclass(frozen=True)
class Plan:
    """Which column plays which role, and how sure that is."""

    roles: Roles
    header: Sequence[str] | None = None
    profile: Profile = NO_PROFILE
    settled: frozenset[str] = field(default=frozenset(ROLES))  # the roles that are no guess
    owner: str = ""  # of a statement, who is the payer or payee wherever that is empty

    def column(self, role: str) -> str:
        """The name of a role's column, as `--columns` would take it; "" if it has none."""
        if role not in self.roles:
            return ""
        at = self.roles[role]
        return self.header[at] if self.header else str(at + 1)

    def __str__(self) -> str:
        roles = ", ".join(
            f"{role}={'' if self.header else 'column '}{self.column(role)}"
            for role in sorted(self.roles, key=self.roles.__getitem__)
            if not role.startswith((ONLY, SKIP)) and role not in _UNSHOWN
        )
        if not self.profile.name:
            return roles
        unit = f" (its coin taken to be {self.profile.unit})" * bool(
            self.profile.decimals and self.profile.unit
        )
        return f"the profile {self.profile.name}{unit}, {roles}"


def plan_of(names: Sequence[str], context: InputContext, *, optional: bool = False) -> Plan:
    """By `--columns`, then a profile, then the usual names. It may lack a source or a target."""
    header = _distinct(names)
    given = context.columns.for_header(header, optional)
    if given is None:
        return Plan({}, header)
    names_transfer = not given.keys().isdisjoint(("source", "target", *AMOUNTS))
    profile = _profile_of(header, context, built_in=not names_transfer)
    if context.profile_name and profile is NO_PROFILE:
        return Plan({}, header)
    settled = _exclusive(_by_profile(profile, header)) | _exclusive(given)
    taken = {at for role, at in settled.items() if role != "signer"}  # it may be the payer too
    free = tuple("" if at in taken or n.startswith(OUTER) else n for at, n in enumerate(header))
    roles = dict(usual_roles(free))
    for at, name in enumerate(header):
        if name.startswith(OUTER):
            roles.setdefault(name.removeprefix(OUTER), at)
        elif name.startswith(ATTRIBUTE) or bare_name(name) == "distance":
            roles = {role: other for role, other in roles.items() if other != at}
            roles[name if name.startswith(ATTRIBUTE) else f"{ATTRIBUTE}distance"] = at
    if roles.keys().isdisjoint(("transaction", "asset", "symbol")) and not profile.name:
        roles = {
            r: at for r, at in roles.items() if (r, bare_name(header[at])) != ("call_type", "type")
        }
    if "time" in settled:
        roles.pop(TIME_OF_DAY, None)
    found = {role: at for role, at in {**roles, **settled}.items() if at is not None}
    if "source" not in given and "target" not in given and _payee_is_first(found, names):
        found["source"], found["target"] = found["target"], found["source"]
    return Plan(found, header, profile, frozenset(settled))


def _payee_is_first(roles: Roles, names: Sequence[str]) -> bool:
    """Where payer and payee have columns of one name, others such as `To Bank` give their order."""
    source, target = roles.get("source"), roles.get("target")
    if source is None or target is None or names[source] != names[target]:
        return False
    sides = [word for name in names for word in words_of(name) if word in ("from", "to")]
    return sides[:1] == ["to"] and "from" in sides


def profiles_in_use(context: InputContext, *, built_in: bool = True) -> Iterator[Profile]:
    """The user's own first; only those that `--format` names, if it names any."""
    for profile in (*context.settings.profiles, *PROFILES * built_in):
        if context.profile_name in ("", profile.name):
            yield profile


def _profile_of(header: Sequence[str], context: InputContext, *, built_in: bool) -> Profile:
    names = set(map(bare_name, header))
    for profile in profiles_in_use(context, built_in=built_in or bool(context.profile_name)):
        required = profile.requires or filter(None, profile.columns.values())
        if all(any(bare_name(one) in names for one in each.split("|")) for each in required):
            if profile not in PROFILES:
                return profile
            if not _misses_assets(profile, header):
                coin = context.settings.coin
                return changed(profile, unit=coin) if coin and profile.unit == "ETH" else profile
    return NO_PROFILE


def _misses_assets(profile: Profile, header: Sequence[str]) -> bool:
    """Whether the profile is for a chain's coin alone, and the table tells of other assets."""
    if not profile.decimals or profile.columns.get("asset") or profile.columns.get("symbol"):
        return False
    telling = {"decimals", "symbol"} - profile.columns.keys()
    return not telling.isdisjoint(usual_roles(tuple(header)))


def _by_profile(profile: Profile, header: Sequence[str]) -> Settled:
    columns = {str(role_called(role)): column for role, column in profile.columns.items()}
    columns |= {ONLY + column: column for column in profile.only}
    columns |= {SKIP + column: column for column in profile.skip}
    settled: Settled = {}
    for role, choices in columns.items():
        found = (find_column(choice, header) for choice in choices.split("|"))
        at = next((at for at in found if at is not None), None)
        if at is not None or not choices:
            settled[role] = at
    return settled


def _exclusive(settled: Settled) -> Settled:
    """With the roles ruled out that would compete with these, so that no guess is mixed in."""
    rivals = [rival for role in settled for rival in _RIVALS.get(role, ())]
    if settled.get("asset", 0) is None:
        rivals += ["symbol", "asset_in", "token_id"]
    return {**dict.fromkeys(rivals), **settled}


def _distinct(names: Sequence[str]) -> list[str]:
    """The second column called Account becomes Account.1, as pandas would call it."""
    seen: Counter[str] = Counter()
    header = []
    for name in names:
        header.append(f"{name}.{seen[name]}" if name and seen[name] else name)
        seen[name] += 1
    return header
