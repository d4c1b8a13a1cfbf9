"""Made-up patient thefts on an account chain, and the ordinary work of an exchange around them.

Amounts are in ether, and times in seconds from the start.
"""

from __future__ import annotations

import random
from itertools import count
from typing import Literal, NamedTuple

HOUR, DAY = 3600.0, 86_400.0
Payment = tuple[str, str, float, float]  # payer, payee, amount, time
MIXER, HOT_WALLET = "mixer", "exchange-hot"
_MIXER_SIZE = 100.0


class Form(NamedTuple):
    """How a thief works. It pays a few instalments, waits for months, and does that three times."""

    sizes: tuple[int, ...]  # of the instalments
    hops: tuple[int, int]  # the fewest and the most relays of each
    exit: Literal["mixer", "new deposit address", "same deposit address"]
    rest_moves: Literal["never", "before each wait", "with each instalment"]
    days_between: float  # two instalments, on average
    kept: float = 0.0001  # at each relay
    instalments: tuple[int, int] = (4, 7)  # the fewest and the most between two waits
    most_hours: float = 30  # that a relay holds the money
    reused: float = 0.0  # the chance that an instalment goes to an earlier one's first relay


FORMS = {
    "relays to a mixer": Form((500, 1000, 2000), (1, 3), "mixer", "before each wait", 4),
    "one relay to a mixer": Form((1000, 2000, 5000), (1, 1), "mixer", "never", 5),
    "relays to an exchange": Form((200, 500, 1000), (1, 3), "new deposit address", "never", 6),
    "one account at an exchange": Form(
        (300, 1000), (1, 2), "same deposit address", "before each wait", 4
    ),
    "a peel chain": Form((100, 200), (1, 1), "new deposit address", "with each instalment", 3),
    "relays that keep a tenth": Form(
        (1000, 5000), (2, 3), "new deposit address", "before each wait", 9, kept=0.1
    ),
}


def random_form(seed: int) -> Form:
    """Habits drawn at random. Some make only two or three go-betweens in a month."""
    draw = random.Random(seed)
    size = draw.choice((100, 300, 1000, 3000))
    return Form(
        sizes=(size, size, 2 * size),
        hops=draw.choice(((1, 1), (1, 2), (1, 3), (2, 3))),
        exit=draw.choice(("mixer", "new deposit address", "same deposit address")),
        rest_moves=draw.choice(("never", "before each wait", "with each instalment")),
        days_between=draw.choice((1, 3, 6)),
        instalments=draw.choice(((2, 4), (3, 5), (4, 8))),
        most_hours=draw.choice((2, 30, 100)),
        reused=draw.choice((0.0, 0.0, 0.4)),
    )


class Theft(NamedTuple):
    payments: list[Payment]  # the first is the first instalment
    go_betweens: set[str]


def slow_theft(form: Form, seed: int, prefix: str, start: float = 0.0) -> Theft:
    """The loot itself is not among the payments, as when a contract paid it."""
    draw, payments, now = random.Random(seed), list[Payment](), start
    fresh = (f"{prefix}-{number}" for number in count())
    thief = holder = next(fresh)
    account, left = next(fresh), 40.0 * max(form.sizes)
    first_relays: list[str] = []

    def pay(payer: str, payee: str, amount: float, time: float) -> str:
        payments.append((payer, payee, amount, time))
        return payee

    def passed_on(amount: float, time: float) -> tuple[float, float]:
        return amount * (1 - form.kept), time + draw.uniform(0.1, form.most_hours) * HOUR

    for _ in range(3):
        for _ in range(draw.randint(*form.instalments)):
            amount, time = float(draw.choice(form.sizes)), now
            is_reused = form.reused and first_relays and draw.random() < form.reused
            first_relays.append(draw.choice(first_relays) if is_reused else next(fresh))
            relay, left = pay(holder, first_relays[-1], amount, time), left - amount
            if form.rest_moves == "with each instalment":
                holder = pay(holder, next(fresh), left, time + 60)
            for _ in range(draw.randint(*form.hops) - 1):
                amount, time = passed_on(amount, time)
                relay = pay(relay, next(fresh), amount, time)
            amount, time = passed_on(amount, time)
            if form.exit == "mixer":
                for part in range(round(amount / _MIXER_SIZE)):
                    pay(relay, MIXER, _MIXER_SIZE * (1 - form.kept) ** 3, time + 300 * part)
            else:
                deposit = account if form.exit == "same deposit address" else next(fresh)
                pay(pay(relay, deposit, amount, time), HOT_WALLET, amount - 0.001, time + HOUR)
            now += draw.uniform(0.5, 1.5) * form.days_between * DAY
        if form.rest_moves == "before each wait":
            holder = pay(holder, next(fresh), left, now)
        now += draw.uniform(60, 150) * DAY
        for _ in range(5):  # strangers write to a famous thief
            pay(f"stranger-{draw.randrange(10**6)}", holder, 0.001, now - draw.uniform(1, 50) * DAY)
    return Theft(payments, {p for p, *_ in payments if p.startswith(prefix) and p != thief})


def exchange(seed: int, days: float, start: float = 0.0, each_day: int = 12) -> list[Payment]:
    """Customers pay deposit addresses, which are swept into a collector and then the hot wallet.

    The hot wallet pays withdrawals, some straight into deposit addresses, and trades its surplus
    with a warm and a cold wallet. On the first day 800 old deposit addresses are swept at once.
    Other people use the mixer.
    """
    draw, payments = random.Random(seed), list[Payment]()

    def amount() -> float:
        return draw.lognormvariate(0.7, 1.8)

    for number in range(800):
        time, sum_ = start + draw.uniform(0, 6 * HOUR), amount()
        payments.append((f"exchange-user-{number}", f"exchange-deposit-{number}", sum_, time))
        payments.append((f"exchange-deposit-{number}", "exchange-first", sum_, time + 7 * HOUR))
    swept = sum(each[2] for each in payments) / 2
    payments.append(("exchange-first", HOT_WALLET, swept, start + 14 * HOUR))
    for day in range(1, int(days)):
        morning, collector, swept = start + day * DAY, f"exchange-collector-{day // 3}", 0.0
        for _ in range(each_day):
            number, sum_, time = draw.randrange(5000), amount(), morning + draw.uniform(0, DAY / 2)
            user, deposit = f"exchange-user-{number}", f"exchange-deposit-{number}"
            if draw.random() < 0.3:  # the customer has just withdrawn it
                payments.append((HOT_WALLET, user, sum_, time - HOUR))
            payments += [(user, deposit, sum_, time), (deposit, collector, sum_, time + HOUR)]
            payments.append((HOT_WALLET, f"exchange-user-{draw.randrange(5000)}", amount(), time))
            swept += sum_
        payments.append((collector, HOT_WALLET, swept, morning + 0.9 * DAY))
        payments.append((f"mixer-user-{day}", MIXER, _MIXER_SIZE, morning))
        if day % 3 == 0:
            wallets = (HOT_WALLET, "exchange-cold", "exchange-warm", HOT_WALLET)
            at = draw.randrange(3)
            payments.append((*wallets[at : at + 2], 1000.0 * draw.randint(5, 50), morning))
    return payments
