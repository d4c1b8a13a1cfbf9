"""The daemon against a plain model of cases and triage, on random chains with forks and kills.

The model knows who owns each address, which the daemon has to work out. It shares no code with it.
"""

import random
from collections import defaultdict
from dataclasses import dataclass, field

import pytest

from tests.support.chains import BTC, Block, core, old, pay
from tests.support.desk import DAY, HOUR, START, Desk

THIEVES = [f"thief{number}" for number in range(5)]
COOLDOWN = DAY  # of a watchlist alert


@dataclass
class Spell:
    """A thief's payments without a day's rest between them: what one watchlist alert covers."""

    payments: dict = field(default_factory=dict)  # BTC by transaction
    until: float = 0.0
    state: str = "new"
    seen: float | None = None  # the money at which a person dismissed it

    @property
    def money(self):
        return sum(self.payments.values())


class Model:
    def __init__(self):
        self.gang = {thief: {thief} for thief in THIEVES}  # those who have spent together
        self.spells = defaultdict(list)

    def spend(self, tx, time):
        """Returns the thieves for whom this pages."""
        payers = {it.address: it.satoshi / BTC for it in tx.inputs if it.address in THIEVES}
        gang = set().union(*(self.gang[thief] for thief in payers))
        self.gang |= dict.fromkeys(gang, gang)
        return [thief for thief in payers if self._pays(thief, tx.id, payers[thief], time)]

    def undo(self, tx):
        for spells in self.spells.values():
            for spell in spells:
                spell.payments.pop(tx.id, None)

    def open_spell(self, thief, time):
        last = self.spells[thief][-1] if self.spells[thief] else None
        return last if last and last.payments and time < last.until else None

    def cases(self):
        return {frozenset(self.gang[thief]) for thief in THIEVES if self.spells[thief]}

    def _pays(self, thief, id, money, time):
        is_new = (spell := self.open_spell(thief, time)) is None
        if is_new:
            self.spells[thief].append(spell := Spell())
        spell.payments[id], spell.until = money, time + COOLDOWN
        if not is_new and spell.state != "dismissed":
            return False
        is_worked_on = any(
            each.state == "escalated" for other in self.gang[thief] for each in self.spells[other]
        )
        is_quiet = self._is_covered(thief) and not (is_new and is_worked_on)
        spell.state = "dismissed" if is_quiet else "new"
        return not is_quiet

    def _is_covered(self, thief):
        """A dismissal covers the money that was seen, and as much again."""
        total = 0.0
        for age, spell in enumerate(reversed(self.spells[thief])):
            if age and spell.state != "dismissed":
                return False
            total += spell.money
            if spell.seen is not None and spell.state == "dismissed":
                return total <= 2 * spell.seen
        return False


class Story:
    """Random events, which go to the daemon and to the model alike."""

    def __init__(self, seed, desk):
        self.random, self.desk, self.model = random.Random(seed), desk, Model()
        self.chain, self.loot, self.time, self._names = [], [], START, 0
        self.pages, self.expected = [], []

    def step(self):
        events = [self.steal] * 6 + [self.pass_on, self.dust, self.fork, self.triage] * 2
        self.pages, self.expected = [], []
        self.random.choice([*events, self.triage, self.kill, self.desk.checkpoint])()

    def steal(self):
        draw = self.random
        payers = draw.sample(THIEVES, draw.choice([1] * 7 + [2]))
        coins = [old(it, draw.randrange(BTC, 9 * BTC), self._name("old")) for it in payers]
        self.loot.append(self._mine(coins, self._name("mule"))[0])

    def pass_on(self):
        if self.loot:
            coin = self.loot.pop(self.random.randrange(len(self.loot)))
            self.loot.append(self._mine([coin], self._name("mule"))[0])

    def dust(self):
        self._mine([old("stranger", 546, self._name("old"))], self.random.choice(THIEVES))

    def fork(self):
        if len(self.chain) > 1:
            (tx,) = self.chain.pop().txs
            self.model.undo(tx)
            self.loot = [coin for coin in self.loot if coin.txid != tx.id]
            self._mine([old("ann", BTC, self._name("old"))], self._name("shop"), wait=60)

    def triage(self):
        thief = self.random.choice(THIEVES)
        if spell := self.model.open_spell(thief, self.time):
            spell.state = self.random.choice(["dismissed"] * 5 + ["escalated"])
            spell.seen = spell.money
            self.desk.triage(self.alerts_of(thief, status="firing")[0].id, spell.state)

    def kill(self):
        self.pages = self.desk.kill()

    def alerts_of(self, thief, **filters):
        alerts = self.desk.alerts(name="watchlist", node=thief, **filters)
        return [alert for alert in alerts if " paid " in alert.summary]

    def _mine(self, coins, payee, wait=None):
        self.time += wait or self.random.choice([600] * 6 + [5 * HOUR + 7, 2 * DAY, 40 * DAY])
        tx = pay(self._name("tx"), coins, (payee, sum(coin.satoshi for coin in coins)))
        parent = self.chain[-1].hash if self.chain else None
        self.chain.append(Block(self._name("block"), parent, len(self.chain), self.time, (tx,)))
        self.expected = self.model.spend(tx, self.time)
        self.pages = self.desk.read(core(self.chain[-1]))
        return tx

    def _name(self, kind):
        self._names += 1
        return f"{kind}{self._names}"


def check_cases(story, first_ids):
    """The cases are the gangs, and the id that a thief's case first had still leads to it."""
    desk, cases = story.desk, [case for case in story.desk.cases() if case.watched]
    assert {frozenset(case.watched) for case in cases} == story.model.cases()
    assert len(cases) == len(story.model.cases())
    for case in cases:
        for thief in case.watched:
            assert desk.history.case(first_ids.setdefault(thief, case.id)).id == case.id
            assert {alert.case for alert in desk.alerts(node=thief) if alert.node} == {case.id}


def check_alerts(story):
    """Each spell is one alert, with its money, and open for as long as it lasts."""
    for thief in THIEVES:
        spells, alerts = story.model.spells[thief], story.alerts_of(thief)
        assert [it.taken_back for it in alerts] == [not it.payments for it in spells]
        for spell, alert in zip(spells, alerts, strict=True):
            assert (alert.status == "firing") == (
                spell is story.model.open_spell(thief, story.time)
            )
            assert alert.taken_back or alert.money == pytest.approx(spell.money)


def check_pages(story, follows_money):
    """Where money is followed, one page speaks for a whole case, so the model's are a ceiling."""
    paged = sorted(page["node"] for page in story.pages if page["name"] == "watchlist")
    if follows_money:
        assert story.expected or not paged
        return
    assert paged == sorted(story.expected)
    for thief in THIEVES:
        states = [story.desk.state_of(alert.id) for alert in story.alerts_of(thief)]
        assert states == [spell.state for spell in story.model.spells[thief]]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("follows_money", [False, True])
def test_cases_alerts_and_pages_are_those_of_the_model(tmp_path, seed, follows_money):
    settings = {"watch__addresses": THIEVES, "rules__exposure__enabled": follows_money}
    with Desk(tmp_path, window="all", state__retention="36500d", **settings) as desk:
        story, first_ids = Story(seed, desk), {}
        for _ in range(60):
            story.step()
            check_cases(story, first_ids)
            check_alerts(story)
            check_pages(story, follows_money)
