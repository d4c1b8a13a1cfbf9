import json
import random

import pytest

from connectors.addresses import same_owner, spelled, spelled_column
from connectors.arrays import strings
from connectors.checksums import base58check
from connectors.formats.checks import tidy_names
from connectors.watchlists import ListLoader, load_labels, load_tags
from streamd import read_graph
from tests.support.spellings import (
    BARE_CASH,
    CASH,
    CHECKSUMMED,
    ETHEREUM,
    LEGACY,
    SPELLINGS,
    TRON,
    TRON_HEX,
    TWINS,
    X_ADDRESS,
)

PAIRS = [(other, one) for one, others in SPELLINGS.items() for other in others]
NO_ADDRESSES = [
    *("", "007", "7", "NA", "Ann@Example.com", "@", "0xAB", "TB1234567890123", "BC1-Savings"),
    *(
        "DE89370400440532013000",
        "AB" * 20,
        "41" + "12" * 20,
        CHECKSUMMED + "A",
        f"tx:{CHECKSUMMED}",
    ),
    *(LEGACY, LEGACY.lower(), TRON, "So11111111111111111111111111111111111111112"),
    # Wrong checksums.
    BARE_CASH[:-1] + "q",
    X_ADDRESS[:-1] + "j",
    "EQDKbjIcfM6ezt8KjKJJLshZJJSqX7XOA4ff-W72r5gqPrHG",
    "MA7QYNF7SOWQ3GLR2BGMZEHXAVIRZA4KVWLTJJFC7MGXUA74P7UJVAAAAAAAAAAAABJLK",
]


@pytest.mark.parametrize(("other", "one"), PAIRS)
def test_each_spelling_gives_the_one_spelling_alone_and_in_a_column(other, one):
    assert spelled(other) == spelled(f"\u200b {other}\t") == spelled(one) == one
    assert spelled_column(strings([other])).to_pylist() == [one]
    assert spelled(f"{other}@{CHECKSUMMED}") == f"{one}@{ETHEREUM}"
    assert spelled_column(strings([f"{other}@USDT"])).to_pylist() == [f"{one}@USDT"]


def test_a_name_that_is_no_address_stays_as_it_is():
    assert [*map(spelled, NO_ADDRESSES)] == NO_ADDRESSES
    assert spelled_column(strings([*NO_ADDRESSES, " a "])).to_pylist() == [*NO_ADDRESSES, " a "]


def test_any_slice_of_a_mixed_column_is_spelled_as_its_names_are():
    known = dict(PAIRS) | {name: name for name in (*NO_ADDRESSES, *SPELLINGS)}
    known |= {f" {CHECKSUMMED}\u00a0": ETHEREUM, f"Ann@{CHECKSUMMED}": f"Ann@{ETHEREUM}"}
    draw = random.Random(1)
    for _ in range(300):
        names = draw.choices(list(known), k=6)
        start, stop = sorted(draw.choices(range(7), k=2))
        expected = [known[name] for name in names[start:stop]]
        assert tidy_names(strings(names)[start:stop]).to_pylist() == expected


@pytest.mark.parametrize(("legacy", "modern"), TWINS)
def test_a_legacy_address_keeps_its_name_and_stands_for_its_chains_own_form(legacy, modern):
    assert same_owner(modern) == [modern, legacy]
    assert same_owner(legacy)[0] == legacy and modern in same_owner(legacy)
    assert f"{modern}@BCH" in same_owner(f"{legacy}@BCH")


def test_a_mistyped_legacy_address_stands_for_no_other():
    assert same_owner(LEGACY[:-1] + "v") == [LEGACY[:-1] + "v"]
    assert same_owner(CASH[:-1] + "q") == [CASH[:-1] + "q"]
    assert len(same_owner(base58check(bytes(21)))) == 2  # its zeros are all leading


def _coin(address):
    return {"scriptpubkey_address": address, "value": 5}


LOGS = {
    "log.csv": lambda name: f"source,target,amount\n{name},bob,1\n",
    "ledger.jsonl": lambda name: json.dumps({"from": name, "to": "bob", "value": 1}),
    "events.jsonl": lambda name: json.dumps({"source": name, "target": "bob", "weight": 1}),
    "graph.graphml": lambda name: (
        f'<graphml><graph><edge source="{name}" target="bob"/></graph></graphml>'
    ),
    "esplora.jsonl": lambda name: json.dumps(
        {"txid": "1", "vin": [{"prevout": _coin(name)}], "vout": [_coin("bob")]}
    ),
}


@pytest.mark.parametrize("file", LOGS)
def test_every_kind_of_decoder_gives_the_one_spelling(tmp_path, file):
    for other, one in PAIRS:
        (tmp_path / file).write_text(LOGS[file](other))
        assert set(read_graph(tmp_path / file).snapshot().names.to_pylist()) == {one, "bob"}


def test_a_tokens_contract_has_one_spelling_in_the_ledger_and_the_settings(tmp_path):
    rows = f"from,to,amount,token_address\na,b,1,{TRON_HEX}\nb,c,2,{TRON}\nc,d,4,{ETHEREUM}\n"
    (tmp_path / "log.csv").write_text(rows)
    for token in (TRON, TRON_HEX):
        assert read_graph(tmp_path / "log.csv", token=token).weight == 3


def test_lists_and_labels_hold_the_one_spelling(tmp_path):
    others, ones = zip(*PAIRS, strict=True)
    (tmp_path / "list.txt").write_text("\n".join(others))
    (tmp_path / "list.json").write_text(json.dumps([{"address": name} for name in others]))
    (tmp_path / "labels.csv").write_text("node,label\n" + "".join(f"{n},1\n" for n in others))
    for file in ("list.txt", "list.json"):
        assert {tag.address for tag in load_tags([tmp_path / file])} == set(ones)
    for file in ("list.txt", "list.json", "labels.csv"):
        assert load_labels(tmp_path / file) == dict.fromkeys(ones, True)


def test_a_list_of_legacy_addresses_is_the_right_one_for_a_stream_of_bitcoin_cash(tmp_path):
    (tmp_path / "list.txt").write_text(LEGACY)
    for stream, expected in ((CASH, 0), (ETHEREUM, 1)):
        warnings = []
        loader = ListLoader(lambda _: None, warnings.append)
        loader.load([tmp_path / "list.txt"])
        loader.check([stream])
        assert len(warnings) == expected
