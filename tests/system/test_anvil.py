"""The real daemon follows a theft on anvil, through Uniswap's own contracts, to an exchange."""

import json
from collections import Counter

import pytest

from tests.support.anvil import Anvil, Uniswap, forger
from tests.support.daemon import Daemon
from tests.support.evm import ETHER, TRANSFER, WITHDRAWAL, word
from tests.support.states import saved_transfers

STOLEN = 100_000 * ETHER
# Uniswap V2 keeps the product of its reserves, after a fee of 0.3%.
PROCEEDS = STOLEN * 997 * 1000 * ETHER // (1_000_000 * ETHER * 1000 + STOLEN * 997)
THIEF, EXCHANGE, DECOY, *MULES = (f"0x{digit * 40}" for digit in "7edabc")
LOOK_ALIKE = MULES[0][:6] + "1" * 32 + MULES[0][-4:]
GAS_MONEY = ETHER // 100


def forge(node, stranger, token, round):
    """Payments in the thief's name: in tokens that imitate others, of the coin, and of nothing."""
    for number, symbol in enumerate(("USDT", "ETH", "TT", "WETH")):
        contract = f"0xf{round}{number:038x}"
        node.ask("anvil_setCode", contract, forger(symbol))
        for words in ((TRANSFER, THIEF, LOOK_ALIKE), (WITHDRAWAL, THIEF)):
            receipt = node.send(stranger, contract, "0x" + "".join(map(word, (STOLEN, *words))))
            assert [len(log["topics"]) for log in receipt["logs"]] == [len(words)]
    node.call(stranger, token, "transferFrom(address,address,uint256)", THIEF, LOOK_ALIKE, 0)


def coins_but_for_gas(node, addresses):
    """What each address has gained since the first block, had gas been free."""
    gained = Counter(
        {each: int(node.ask("eth_getBalance", each, "latest"), 16) for each in addresses}
    )
    gained.subtract({each: int(node.ask("eth_getBalance", each, "0x0"), 16) for each in addresses})
    for height in range(1, node.height + 1):
        for receipt in node.ask("eth_getBlockReceipts", hex(height)):
            fee = int(receipt["gasUsed"], 16) * int(receipt["effectiveGasPrice"], 16)
            gained[receipt["from"]] += fee
    return {each: gained[each] for each in addresses}


def test_a_stolen_token_is_followed_through_a_swap_to_the_exchange_amid_spam_and_a_fork(tmp_path):
    (watched := tmp_path / "watched.txt").write_text(THIEF)
    (tags := tmp_path / "tags.csv").write_text(
        f"address,label,category\n{EXCHANGE},Fairex,exchange"
    )
    settings = {"evm.poll_seconds": 0.05, "daemon.quiet": "0.2s"}
    with Anvil() as node:
        maker, victim, stranger, *_ = node.accounts
        market = Uniswap(node, maker)
        token = market.token
        node.call(maker, token, "transfer(address,uint256)", victim, STOLEN)
        for each in (THIEF, *MULES):
            node.ask("anvil_impersonateAccount", each)
        for each, funder in zip((THIEF, *MULES), node.accounts[3:], strict=False):
            node.send(funder, each, wei=GAS_MONEY)
        arguments = "--evm", node.url, "--watch", watched, "--tags", tags
        with Daemon(tmp_path, "run", *arguments, settings=settings) as daemon:

            def catch_up():
                daemon.wait_for_metric("streamd_chain_height", node.height)

            def at_exchange():
                alerts = daemon.json("/api/v1/alerts?name=exposure")["items"]
                parts = [part for alert in alerts for part in alert["breakdown"]]
                return sum(part["amount"] for part in parts if part["fate"] == "at_services")

            def forgeries():
                alerts = daemon.json("/api/v1/alerts?severity=info")["items"]
                return sum(alert["figures"].get("forged", 0) for alert in alerts)

            forge(node, stranger, token, 1)
            daemon.wait_for(lambda: forgeries() == 4, "the forgeries")
            alerts = daemon.json("/api/v1/alerts")["items"]
            [page] = [alert for alert in alerts if alert["severity"] != "info"]
            assert f"received 0.01 ETH from {node.accounts[3]}" in page["summary"]  # its gas money
            node.call(victim, token, "approve(address,uint256)", THIEF, STOLEN)
            node.call(THIEF, token, "transferFrom(address,address,uint256)", victim, THIEF, STOLEN)
            market.sell(THIEF, STOLEN, at_least=PROCEEDS + 1, succeeds=False)
            market.sell(THIEF, STOLEN, at_least=PROCEEDS)
            shares = PROCEEDS // 2, PROCEEDS // 3, PROCEEDS - PROCEEDS // 2 - PROCEEDS // 3
            for mule, share in zip(MULES, shares, strict=True):
                node.send(THIEF, mule, wei=share)
            before_fork = node.ask("evm_snapshot")
            node.send(MULES[0], DECOY, wei=shares[0])
            catch_up()
            daemon.wait_for(lambda: daemon.get(f"/api/v1/nodes/{DECOY}").is_success, "the decoy")
            node.ask("evm_revert", before_fork)
            forge(node, stranger, token, 2)
            for mule, share in zip(MULES, shares, strict=True):
                node.send(mule, EXCHANGE, wei=share)
            catch_up()
            # Each mule's payment is diluted by the gas money that it had.
            arrived = sum(share * share / (share + GAS_MONEY) for share in shares) / ETHER
            daemon.wait_for(lambda: at_exchange() == pytest.approx(arrived), "the deposits")
            [case] = daemon.json("/api/v1/cases")["items"]
            assert case["summary"].startswith(f"100,000 TT left watched address {THIEF}")
            assert f"90.63 ETH reached the service {EXCHANGE} (Fairex)" in case["summary"]
            assert {*case["members"]} == {THIEF, f"{THIEF}@{token}", *MULES, EXCHANGE}
            [alert] = daemon.json("/api/v1/alerts?name=exposure")["items"]
            assert alert["figures"]["amount"] == STOLEN / ETHER
            assert sum(it["amount"] for it in alert["breakdown"]) == pytest.approx(PROCEEDS / ETHER)
            export = daemon.json(f"/api/v1/export?alert={alert['id']}")
            rows = [*zip(export["transfers"], export["units"], strict=True)]
            assert [row["weight"] for row, unit in rows if unit == "TT"] == [STOLEN / ETHER]
            summed = [row["weight"] for row, unit in rows if unit == export["totals"]["unit"]]
            assert export["totals"]["amount"] == pytest.approx(sum(summed))
            assert forgeries() == 8
            assert daemon.metric("streamd_source_unseen") == 0
            assert daemon.stop() == 0

        pages = [
            it for it in map(json.loads, daemon.output().splitlines()) if it["severity"] != "info"
        ]
        assert {(it["name"], it["case"]) for it in pages} == {
            ("watchlist", case["id"]),
            ("exposure", case["id"]),
        }
        assert not any(LOOK_ALIKE in str(it) or "units of" in it["summary"] for it in pages)

        balances = Counter()
        for source, target, weight, *_ in saved_transfers(daemon.state):
            balances[source] -= weight
            balances[target] += weight
        contracts = market.pool, market.router, market.wrapper
        addresses = [*node.accounts, THIEF, EXCHANGE, DECOY, *MULES, *contracts]
        expected = coins_but_for_gas(node, addresses)
        for asset in (token, market.wrapper):
            holders = [each for each in addresses if each != asset]
            expected |= {
                f"{it}@{asset}": node.read(asset, "balanceOf(address)", it) for it in holders
            }
    assert expected[EXCHANGE] == PROCEEDS
    for name, wei in expected.items():
        assert balances[name] == pytest.approx(wei / ETHER, abs=1e-9), name
