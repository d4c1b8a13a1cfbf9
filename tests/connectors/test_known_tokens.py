import pytest

from connectors.addresses import spelled
from connectors.assets import AssetRecord, chain_named
from connectors.checksums import base58_payload
from connectors.known_tokens import KNOWN_TOKENS, WRAPPERS, known_token
from streamd.compute.serialization import materialize, pack, unpack
from streamd.graph.saving import saving
from streamd.graph.window import Graph
from tests.support.inputs import read_paths
from tests.support.ledgers import NOON, OAK, A, B, C, graph_of, payments, table
from tests.support.spam import USDT, decoded, transfer

ETL = "token_address,from_address,to_address,value,transaction_hash,log_index,block_timestamp"
EXPORT = "Txhash,UnixTimestamp,From,To,TokenValue,ContractAddress,TokenSymbol"
WETH = WRAPPERS["ethereum"].contract


def read(tmp_path, text, rates="", **settings):
    (path := tmp_path / "ledger.csv").write_text(text, "utf-8")
    if rates:
        (tmp_path / "rates.csv").write_text(rates)
        settings["rates"] = str(tmp_path / "rates.csv")
    return read_paths(path, **settings)


def test_the_table_is_well_formed():
    for token in KNOWN_TOKENS:
        assert (chain_named(token.chain, True), spelled(token.contract)) == token[:2]
        assert token.chain != "tron" or len(base58_payload(token.contract)) == 21
        assert known_token(token.contract)[2:4] == (token.symbol, token.decimals)
    assert WRAPPERS.keys() == {token.chain for token in KNOWN_TOKENS}


def test_a_known_token_comes_in_whole_units_under_its_released_name(tmp_path):
    rows = (USDT, A, B, 2 * 10**12, "0x01", 0, NOON), (OAK, A, B, 5, "0x02", 0, NOON)
    batch = read(tmp_path, table(ETL, *rows)).batch
    assert payments(batch) == {(A, B, "USDT"): 2e6, (A, B, "units of 0x5e5e…5e5e"): 5}
    record = graph_of(batch).asset_record(f"{A}@{USDT}")
    assert (record.symbol, record.decimals, record.standing) == ("USDT", 6, "known")


def test_amounts_of_an_unknown_layout_are_not_called_whole(tmp_path):
    text = table("from,to,value,token_address", (A, B, 7, USDT))
    assert payments(read(tmp_path, text).batch) == {(A, B, "units of USDT"): 7}


@pytest.mark.parametrize(
    ("chain", "symbol", "standing"),
    [
        ("ethereum", "USDT", "counterfeit"),
        ("ethereum", "ETH", "counterfeit"),
        ("ethereum", "u s d c", "counterfeit"),
        ("ethereum", "DAl", "counterfeit"),
        ("ethereum", "E\u0422H", "counterfeit"),
        ("ethereum", "\u054d\u0405\u13a0\u0422", "counterfeit"),
        ("ethereum", "US\u200bDT", "counterfeit"),
        ("ethereum", "\u00daSD\u1e6c", "counterfeit"),
        ("ethereum", "\U0001d404\U0001d413\U0001d407", "counterfeit"),
        ("ethereum", "ETH+", "unknown"),
        ("ethereum", "BNB", "unknown"),  # real there, and no coin of that chain
        ("base", "USDT", "unknown"),  # the table has none on that chain
        ("linea", "USDC", "unknown"),
        ("linea", "USD₮", "unknown"),
        ("linea", "USD\u0421", "counterfeit"),
        ("", "ETH", "counterfeit"),
        ("", "USDC", "unknown"),
    ],
)
def test_an_imitation_is_told_from_a_bridged_token(tmp_path, chain, symbol, standing):
    text = table(f"{EXPORT},blockchain", ("0x01", NOON, A, B, 9, OAK, symbol, chain))
    record = graph_of(read(tmp_path, text).batch).asset_record(A)
    assert record.standing == standing
    assert record.unit.startswith("counterfeit ") == (standing == "counterfeit")


def test_a_known_token_tells_the_chain_and_keeps_its_symbol_s_rate(tmp_path):
    rows = [("0x01", NOON, A, B, 900, OAK, "USDT"), ("0x02", NOON, A, C, 5, USDT, "USDT")]
    found = payments(read(tmp_path, table(EXPORT, *rows), "USD,1\nUSDT,2\n").batch)
    assert found == {(A, B, "counterfeit USDT (0x5e5e…5e5e)"): 900, (A, C, "USD"): 10}


@pytest.mark.parametrize("symbol", ["ETH", "USDT"])
def test_an_imitation_takes_no_rate_by_its_symbol_but_one_by_its_contract(tmp_path, symbol):
    text = table(EXPORT, ("0x01", NOON, A, B, 900, OAK, symbol))
    assert read(tmp_path, text, f"USD,1\n{symbol},3\n").batch.weight.tolist() == [900]
    assert payments(read(tmp_path, text, f"USD,1\n{OAK},3\n").batch) == {(A, B, "USD"): 2700}


def test_a_standing_survives_a_topic():
    records = decoded(transfer(A, B, 1), transfer(A, B, 1, OAK, "USDT")).asset_records
    again = {name: AssetRecord.from_name(name, it.unit).standing for name, it in records.items()}
    assert again == {USDT: "known", OAK: "counterfeit"}


@pytest.mark.parametrize("only", ["", USDT])
def test_a_released_checkpoint_goes_on_in_the_smallest_unit(tmp_path, only):
    """That release read 3 USDT as 3,000,000 units, and kept no record of an asset."""
    name = A if only else f"{A}@{USDT}"
    old = Graph()
    old.apply(decoded({"source": name, "target": name.replace(A, B), "weight": 3e6, "time": NOON}))
    old.unit = "units of 0xdac1…1ec7" if only else ""
    saved = dict(materialize(saving(old.freeze())))
    header = unpack(saved["header"], dict)
    del header["asset_records"], header["former_names"]
    graph = Graph.restore(saved | {"header": pack(header)})
    for hash in ("0x01", "0x02"):
        rows = (USDT, A, B, 1_100_001, hash, 0, NOON), (WETH, A, B, 10**18, hash, 1, NOON)
        graph.apply(read(tmp_path, table(ETL, *rows), token=only).batch)
        graph = Graph.restore(materialize(saving(graph.freeze())))
    assert graph.unit_of(name) == "units of 0xdac1…1ec7"
    assert graph.totals_by_asset() == (
        {"": 5_200_002} if only else {"": 0, USDT: 5_200_002, WETH: 2}
    )
