"""What published lists come to mean. All but the last dump are invented, in their layouts."""

import json

import pytest

from connectors.errors import InputError
from connectors.watchlists import ListLoader, load_tags
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from tests.support.environment import data_file

A, B, C = ("0x" + digit * 40 for digit in "abc")


def meaning(tags, address=A):
    """Whether it ends traces, its risk, and whether it is watched."""
    lists = Watchlist(WatchSettings(), tags)
    return lists.is_service(address), lists.risk_of(address), lists.is_watched(address)


def pack(**fields):
    header = "".join(f"{name}: {value}\n" for name, value in fields.items())
    return f"{header}tags:\n- address: '{A}'\n"


def dump(name, *labels):
    others = {B: {"name": "Bourse 1", "labels": ["exchange"]}}
    return json.dumps({A: {"name": name, "labels": labels}} | others, indent=1)


NOTICE = "https://treasury.example/financial-sanctions/20220405"
LISTS = {
    "sanctioned market": (pack(category="market", source=NOTICE), (True, "sanctions", False)),
    "said in the description": (
        pack(category="exchange", description="Sanctioned by an authority"),
        (True, "sanctions", False),
    ),
    "denied in the description": (
        pack(category="exchange", description="Exchanges that are not sanctioned"),
        (True, "", False),
    ),
    "sanctioned person": (pack(category="user", title="OFAC list"), (False, "sanctions", True)),
    "mixer": (pack(category="mixing_service"), (True, "mixer", False)),
    "CoinJoin": (pack(category="coinjoin"), (False, "", False)),
    "exchange that is a scam": (pack(category="exchange", abuse="scam"), (True, "scam", True)),
    "darknet market": (f"{A},Bazaar,Darknet Market\n", (True, "darknet_market", False)),
    "victim": (f"{A},Robbed,victim\n", (False, "", True)),
    "no reason": (f"{A}\n", (False, "watched", True)),
    "explorer's exchange": (dump("Example Exchange 14", "example", "exchange"), (True, "", False)),
    "known only by its name": (dump("Kraken 4", "kraken"), (True, "", False)),
    "its token": (dump("Kraken Token (KRK)", "kraken"), (False, "", False)),
    "exploiter": (dump("Example Exploiter", "heist"), (False, "hack", True)),
    "the exploiter's victim": (dump("Example Hack Alert 7", "take-action"), (False, "", False)),
    "a map that is no directory": (
        json.dumps({A: {"name": "Suspect", "labels": ["case 7"]}}),
        (False, "watched", True),
    ),
}


@pytest.mark.parametrize("kind", LISTS)
def test_each_kind_of_entry_has_its_own_properties(tmp_path, kind):
    text, (is_service, risk, is_watched) = LISTS[kind]
    (path := tmp_path / "list").write_text(text)
    assert meaning(load_tags([path])) == (is_service, risk, is_watched)
    unwatched = (is_service, "" if risk == "watched" else risk, False)
    assert meaning(load_tags([path], watch=False)) == unwatched


def test_a_column_is_found_by_the_end_of_its_heading(tmp_path):
    text = f"banned_address,destination_tag,wallet_tag,data_source\n{A},7,Example_Phishing1,x\n"
    (path := tmp_path / "list.csv").write_text(text)
    (tag,) = load_tags([path])
    assert (tag.label, tag.source, tag.abuse) == ("Example_Phishing1", "x", "phishing")


REMARKS = "; alt. ".join(f"Digital Currency Address - ETH {address}" for address in (B, A, C))


def write_ofac(folder, cut, entry=9):
    rows = [f'8,"OTHER"{",-0- " * 10}', f'9,"NIGHT DESK"{",-0- " * 9},"{REMARKS[:cut]}"']
    (folder / "sdn.csv").write_text("\r\n".join(rows) + "\r\n\x1a")
    (folder / "sdn_comments.csv").write_text(f'{entry},"{REMARKS[cut:]}."\r\n\x1a')


def test_ofacs_remarks_are_joined_wherever_they_are_cut(tmp_path):
    both = [tmp_path / "sdn_comments.csv", tmp_path / "sdn.csv"]
    for cut in range(1, len(REMARKS)):
        write_ofac(tmp_path, cut)
        tags = load_tags([[tmp_path], both, both[1:]][cut % 3])
        found = [(tag.address, tag.label, tag.abuse) for tag in tags]
        assert found == [(it, "NIGHT DESK", "sanction") for it in (B, A, C)], cut


def test_remarks_of_another_edition_are_refused(tmp_path):
    write_ofac(tmp_path, 90, entry=10)
    with pytest.raises(InputError, match="entry 10, which the list beside it lacks"):
        load_tags([tmp_path])


def test_a_clone_of_graphsenses_repository_gives_its_packs(tmp_path):
    files = {
        "actors/all.actorpack.yaml": "title: Actors\nactors:\n- id: bourse\n  label: Bourse\n",
        "config.yaml": "taxonomies:\n  entity: entities.csv\n",
        "requirements.txt": "tagpack-tool\n",
        "packs/bourse.yaml": pack(category="exchange"),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [tag.address for tag in load_tags([tmp_path])] == [A]
    assert load_tags([tmp_path / "actors"]) == ()


def test_a_reload_sees_a_change_of_the_list_and_of_its_header(tmp_path):
    loader = ListLoader(lambda _: None)
    (tmp_path / "pack.yaml").write_text(pack(header="!include header.yaml"))
    for category, address in (("exchange", B), ("mixer", C)):
        (tmp_path / "header.yaml").write_text(f"category: {category}\n")
        (tmp_path / "list.txt").write_text(address)
        found = [(tag.address, tag.category) for tag in loader.load([tmp_path])]
        assert found == [(address, ""), (A, category)]


def test_a_real_dump_of_etherscans_labels():
    path = data_file("thefts/etherscan_labels.json")
    lists = Watchlist(WatchSettings(), load_tags([path]))
    named = {entry["name"]: address for address, entry in json.loads(path.read_text()).items()}
    for name in ("Ronin Bridge Exploiter", "Kucoin Hacker"):
        assert lists.is_risky(named[name]) and lists.is_watched(named[name])
    for address in (address for name, address in named.items() if name.startswith("Tornado")):
        assert meaning(lists.tags_of(address), address)[::2] == (True, False)
        assert lists.is_risky(address)
    for name in ("Binance 14", "Huobi 33", "FTX Exchange 2", "Kraken 4", "Coinbase 3", "OKX"):
        assert (lists.category_of(named[name]), lists.is_watched(named[name])) == (
            "exchange",
            False,
        )
    for name in ("Tether USD (USDT)", "Binance: BNB Token", "Multichain Hack Alert 721"):
        assert meaning(lists.tags_of(named[name]), named[name]) == (False, "", False)
