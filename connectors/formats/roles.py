"""The roles that a column can play, and the names that each usually has."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache

from connectors.formats.currencies import FIAT, unit_in

Roles = dict[str, int]  # the index of each role's column

ROLES = (
    *("source", "target", "weight", "time", "id", "op"),
    *("amount_in", "amount_out", "decimals", "asset", "symbol", "asset_in", "issuer", "token_id"),
    "chain",
    *("status", "outcome", "error", "call_type"),
    *("transaction", "index", "created", "height", "block", "signer"),
)
AMOUNTS = ("weight", "amount_in", "amount_out")
STATUSES = ("status", "outcome", "error")  # a row counts unless one of these says that it failed
ATTRIBUTE = "attribute:"
TIME_OF_DAY = "time of day"  # a second column, beside the date

_ENDS = (
    "source/target from/to sender/receiver sender/recipient sender/beneficiary src/dst src/dest "
    "src/tgt src/trg source/destination source/dest origin/destination orig/dest orig/bene "
    "payer/payee originator/beneficiary debtor/creditor remitter/beneficiary sending/receiving "
    "absender/empfänger absender/empfaenger auftraggeber/empfänger"
)
# These mean an end only beside their partner.
_PAIRS = (
    "node1/node2 nodea/nodeb u/v i/j id1/id2 txid1/txid2 user1/user2 account/account1 "
    "nameorig/namedest startid/endid rater/ratee input/output inputkey/outputkey "
    "inputaddress/outputaddress von/an von/nach account/destination owneraddress/toaddress "
    "debitaccount/creditaccount funder/account"
)
_AFFIX = "(?:node|account|acct|address|addr|wallet|user|vertex|iban|hash)?(?:id|number|no)?"
_FILLER = (
    "(?:txn?|transfer|user|owner|party|customer|account|acct|wallet|email|addr(?:ess)?|hash|id)"
)
# A party's name is the last resort, as two may share it.
_END_PATTERNS = (
    *("{}", "{}" + _AFFIX, _AFFIX + "{}", _FILLER + "{{0,2}}{}" + _FILLER + "{{0,3}}"),
    *("{}" + _AFFIX + "name", _AFFIX + "name{}"),
)
_ENDS_IN_PAIRS = [pair.split("/") for pair in _ENDS.split()]

_TX = "(?:evt|parent)?(?:tx|txn|trx|trans|transaction)"
_TOKEN = "(?:token|asset|coin|currency|jetton)(?:info|data|meta|details)?(?:token)?"
# The best name first. Each is matched against a whole name as `bare_name` gives it.
_NAMES = {
    "time": "time timestamp datetime unixtimestamp blocktimestamp blocktime eventtime ts date "
    "transactiondate transactiontime trantimestamp txtime txdate bookingdate valuedate createdat "
    "unixtime epoch datum buchungstag fecha step t "
    "(time|timestamp|datetime|date|ts)(utc|s|sec|seconds|[mun]s|millis|iso) "
    "(?!.*(update|expir|modif|birth|lock(?<!block)|zone)).*(timestamp|blocktime|datetime).* "
    "(block|evtblock|transfer|payment|posting|trade|settlement|execution|txn)(date|time|ts)(utc)? "
    "(blocksigned|executed|occurred|posted|booked|sent|paid|settled|confirmed|completed)(at|on) "
    "created(on|time|date)?",
    "id": "id eventid transferid tranid paymentid uniqueid",
    "transaction": f"{_TX}(hash|id|signature|digest) hash signature digest {_TX}",
    "index": "(log|evt|event|transfer)(index|idx) traceaddress",
    "signer": f"{_TX}(from|sender|signer|origin)(address)?",
    "op": "op",
    "decimals": ".*decimals? .*(decimalplaces|decimaldigits) "
    f"({_TOKEN}|amount)?(precision|exponent|scale|dp)",
    "asset": f"({_TOKEN}|raw)?contract(address|addr|id|hash)? {_TOKEN}(address|addr|mint|hash)+ "
    f"(transfer)?({_TOKEN})?(smartcontract|mint)(address)? (asset|coin|currency)id cointype",
    "symbol": f"(payment|sent|sending|source|paid|from|out|debit){_TOKEN}(code|symbol)? "
    f"((transfer)?{_TOKEN}|contract)?(ticker|symbol|abbr)+ {_TOKEN}(code|iso)? ccy curr? "
    "denom(ination)? währung waehrung devise moneda valuta crypto(currency)? "
    f"(amount|value|{_TX}|transfer|iso|instructedamount)({_TOKEN}|ccy|denom|unit)(code)? "
    rf"amount0denom {_TOKEN}(name|type) unit",
    "asset_in": f"(received|receiving|target|destination|to|in|credit){_TOKEN}(code|symbol)?",
    "chain": "(block)?chain(id|name)? network(id|name)?",
    "issuer": f"({_TOKEN}|amount)?issuer",
    "token_id": "(erc721|nft)?tokenid nftid",
    "status": f"({_TX}|payment|transfer|receipt|txreceipt|final|execution)?(status|state)(code)? "
    f"({_TX}|transfer|payment|receipt|is|was)?(status)?"
    "(success(ful)?|succeeded|ok|valid|confirmed|settled|completed|executed) "
    f"({_TX}|final|meta{_TX})?(result|outcome) contractret(urn)? statut estado",
    "error": f"({_TX}|is|has|was|meta)?(error|err|failed|failure|reverted|revert|removed|rejected"
    "|declined|cancell?ed|voided|reversed) (error|err|failure|revert)(code|message|msg|reason)",
    "call_type": "calltype (trace|event)?type",
}

_PLAIN_AMOUNTS = tuple(
    "weight amount value amt rating amountpaid txamount transactionamount baseamt quantity "
    "sum volume betrag montant importe w".split()
)
_MONEY = re.compile("amount|amt|value|quantity|qty|betrag|montant|importe|importo|monto|valor")
_IN = frozenset("in received credit credited incoming inflow inbound deposit haben".split())
_OUT = frozenset("out sent paid debit debited outgoing outflow outbound withdrawal soll".split())
_WEAK_MONEY = (
    _IN
    | _OUT
    | {"total", "sum", "volume", "wad", "quant", "delta", "units", "tokens", "money", "funds"}
)
_NOT_MOVED = re.compile(
    "fee|gas|price|balance|date|time|type|code|currency|ccy|denom|symbol|parent|cumulative|issuer"
    "|decimals|commission|tax|(?<!ac)count|address|account|precision|exponent|scale|unit$"
)
_WHOLE = re.compile("formatted|decimal|normali[sz]ed|adjusted|^ui|human|display|scaled")
_RAW = re.compile("raw|baseunits|atomic|minor|smallest")


def bare_name(name: str) -> str:
    """A column's name without its letter case and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def words_of(name: str) -> list[str]:
    """The words of a name in any style, such as `tokenValue` or `Value_IN(ETH)`, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name)
    spaced = re.sub(r"(?i)\b(amount|value)(in|out)?(?=[a-z]{0,8}\b)", r"\1 \2 ", spaced)
    return re.findall(r"[^\W_]+|[$€£]", spaced.casefold())


def has_ends(roles: Iterable[str]) -> bool:
    """Whether the roles include both a source and a target."""
    return {"source", "target"} <= set(roles)


def role_called(word: str) -> str | None:
    """The role that a user means by a word: its own name, or a usual name of its column."""
    if word in ROLES or (word.startswith(ATTRIBUTE) and word != ATTRIBUTE):
        return word
    if bare_name(word) in ("currency", "token"):
        return "asset"
    return next(iter(usual_roles((word,))), None)


@lru_cache(maxsize=1024)
def usual_roles(header: tuple[str, ...]) -> Roles:
    """The roles of columns by their usual names. The result is shared: do not change it."""
    names = [bare_name(name) if len(name) < 100 else "" for name in header]
    roles = _ends(names)
    free = ["" if at in roles.values() else name for at, name in enumerate(header)]
    roles |= _amounts(free)
    for role in _NAMES:
        if found := [at for at in named_like(role, names) if at not in roles.values()]:
            roles[role] = found[0]
    if "date" in names and "time" in names:
        roles["time"], roles[TIME_OF_DAY] = names.index("date"), names.index("time")
    return roles


def named_like(role: str, names: Sequence[str]) -> list[int]:
    """The columns that have a usual name of the role, best first, given their bare names."""
    found = (at for p in _patterns(role) for at, name in enumerate(names) if p.fullmatch(name))
    return list(dict.fromkeys(found))


def named_like_money(header: Sequence[str]) -> list[int]:
    """The columns whose names say that they hold the amount moved, best first."""
    found = [at for at, name in enumerate(header) if _is_money(name)]
    return sorted(found, key=lambda at: _rank(header[at]))


def is_valuation(name: str) -> bool:
    """Whether an amount is in a national currency, as what a token was worth usually is."""
    words = words_of(name)
    return unit_in(words)[0] in FIAT or not {"fiat", "quote", "historical"}.isdisjoint(words)


def stated_scale(name: str) -> str:
    """What an amount's name says of its unit: "whole", "smallest" or "auto"."""
    name = bare_name(name)
    return "whole" if _WHOLE.search(name) else "smallest" if _RAW.search(name) else "auto"


@cache
def _patterns(role: str) -> list[re.Pattern[str]]:
    return [re.compile(name) for name in _NAMES[role].split()]


def _is_money(name: str) -> bool:
    name = re.sub(r"(?i)\(?(after|before|net of|incl\w*|excl\w*)\W+fees?\)?|/token ?id$", "", name)
    bare, words = bare_name(name), words_of(name)
    if not bare or len(name) >= 100 or _NOT_MOVED.search(bare) or {"id", "rate"} & set(words):
        return False
    rest = {word for word in words if not any(unit_in([word]))}
    return bool(bare in _PLAIN_AMOUNTS or _MONEY.search(bare)) or rest <= _WEAK_MONEY


def _rank(name: str) -> tuple[bool, int, int]:
    bare, scale = bare_name(name), ("whole", "auto", "smallest").index(stated_scale(name))
    plain = (
        _PLAIN_AMOUNTS.index(bare) if bare in _PLAIN_AMOUNTS else 100 - len(_MONEY.findall(bare))
    )
    return is_valuation(name), scale, plain


def _amounts(header: Sequence[str]) -> Roles:
    """One column, or the two of an amount that is split by its direction."""
    found = named_like_money(header)
    if not found:
        return {}
    words = {at: words_of(header[at]) for at in found}
    alike = [at for at in found if unit_in(words[at]) == unit_in(words[found[0]])]
    paid = [at for at in alike if (_OUT | {"source", "from"}).intersection(words[at])]
    arrives = _IN | {"target", "destination", "to"}
    received = [at for at in alike if arrives.intersection(words[at]) and at not in paid]
    if paid and received and found[0] in (*paid, *received):
        return {"amount_in": received[0], "amount_out": paid[0]}
    return {"weight": found[0]}


def _ends(names: Sequence[str]) -> Roles:
    """Words that belong together come first, so that `source` does not displace `from`."""
    for words in _ENDS_IN_PAIRS:
        source, target = (_find_end([word], names, _END_PATTERNS[:1]) for word in words)
        if source is not None and target is not None:
            return {"source": source, "target": target}
    sides = zip(("source", "target"), zip(*_ENDS_IN_PAIRS, strict=True), strict=True)
    ends = {role: at for role, words in sides if (at := _find_end(words, names)) is not None}
    for first, second in (pair.split("/") for pair in _PAIRS.split() if not has_ends(ends)):
        if first in names and second in names:
            return {"source": names.index(first), "target": names.index(second)}
    return ends


def _find_end(
    words: Sequence[str], names: Sequence[str], patterns: Sequence[str] = _END_PATTERNS
) -> int | None:
    for pattern in patterns:
        for word in words:
            for at, name in enumerate(names):
                if word in name and re.fullmatch(pattern.format(word), name):
                    return at
    return None
