import asyncio
import itertools
import threading

import pytest
from fastapi import HTTPException

from streamd.web.routes import throttling
from streamd.web.routes.throttling import Budget, Cache, ExportQueue


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_ten_dashboards_share_one_computation_until_it_expires():
    clock, calls, release = Clock(), [], threading.Event()

    def compute():
        calls.append(release.wait())
        return b"%d" % len(calls)

    async def ask():
        cache = Cache(seconds=2, cost_factor=0, clock=clock)
        waiting = asyncio.gather(*(cache.get("key", compute) for _ in range(10)))
        asyncio.get_running_loop().call_soon(release.set)
        assert await waiting == [b"1"] * 10
        clock.now = 1.9
        assert await cache.get("key", compute) == b"1"
        clock.now = 2
        assert await cache.get("key", compute) == b"2"

    asyncio.run(ask())


def test_a_failure_is_not_kept():
    async def ask():
        cache = Cache()
        with pytest.raises(ZeroDivisionError):
            await cache.get("key", lambda: 1 / 0)
        assert await cache.get("key", lambda: b"fine") == b"fine"

    asyncio.run(ask())


def test_the_oldest_answers_make_room():
    async def ask():
        cache = Cache(max_bytes=25_000, clock=Clock())
        for key in "abc":
            await cache.get(key, lambda: bytes(10_000))
        assert await cache.get("c", lambda: b"again") == bytes(10_000)
        assert await cache.get("a", lambda: b"again") == b"again"

    asyncio.run(ask())


def test_searches_get_their_share_of_the_time_and_are_told_when_to_return():
    clock = Clock()
    budget = Budget(share=0.1, burst_seconds=2, clock=clock, work_clock=clock)
    with budget.spend():
        clock.now += 5  # 3 s over, less the 0.5 s earned meanwhile: 25 s to make up
    with pytest.raises(HTTPException) as refusal, budget.spend():
        pass
    assert (refusal.value.status_code, refusal.value.headers) == (429, {"Retry-After": "26"})
    clock.now += 26
    with budget.spend():
        pass


def test_eight_readers_export_one_at_a_time_within_a_share_of_a_core(monkeypatch):
    clock, starts = Clock(), []

    def make():
        starts.append(clock.now)
        clock.now += 0.5

    async def sleep(seconds):
        await asyncio.sleep(0)
        clock.now += seconds

    async def ask():
        queue = ExportQueue(share=0.05, burst_seconds=1, max_waiting=4, clock=clock, sleep=sleep)
        await asyncio.gather(*(queue.run(make) for _ in range(8)))
        return await asyncio.gather(*(queue.run(make) for _ in range(8)), return_exceptions=True)

    monkeypatch.setattr(throttling, "_with_cost", lambda work: (work(), 0.5))
    answers = asyncio.run(ask())
    # The burst rests for three times its work. Then half a second is a twentieth of ten seconds.
    assert starts[:4] == [0, 2, 4, 10]
    assert {later - earlier for earlier, later in itertools.pairwise(starts[3:])} == {10}
    assert [it and it.status_code for it in answers] == [None] * 4 + [429] * 4


def test_a_write_by_another_process_outdates_the_cache():
    async def ask():
        cache = Cache()
        await cache.get("key", lambda: b"old")
        cache.follow(1)
        return await cache.get("key", lambda: b"new")

    assert asyncio.run(ask()) == b"new"
