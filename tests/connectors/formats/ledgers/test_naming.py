import csv
import gzip
from collections import Counter

import pytest

from connectors.errors import InputError
from connectors.formats.profile import Token
from tests.support.environment import data_file
from tests.support.inputs import read_paths
from tests.support.ledgers import ELM, OAK, A, B, graph_of, payments, table

CURRENCIES = "from,to,amount,currency\na,b,100,EUR\nb,c,90,usd\nc,d,7,CHF\n"
ETL = "token_address,from_address,to_address,value,transaction_hash,log_index"


@pytest.fixture
def rates(tmp_path):
    def write(text):
        (tmp_path / "rates.csv").write_text(text)
        return str(tmp_path / "rates.csv")

    return write


def test_one_currency_keeps_plain_names_and_several_get_their_own_nodes(read):
    one = read("from,to,amount,currency\na,b,1,EUR\nb,c,2,eur\n")
    assert (one.rows, one.batch.unit) == ([("a", "b", 1), ("b", "c", 2)], "EUR")
    assert read(CURRENCIES).rows[:2] == [("a@EUR", "b@EUR", 100), ("b@USD", "c@USD", 90)]
    assert read(CURRENCIES, token="usd").rows == [("b", "c", 90)]


def test_an_asset_that_comes_late_or_in_another_file_is_not_added(read, block_bytes, tmp_path):
    block_bytes(64)
    text = "from,to,amount,currency\n" + "a,b,1,EUR\n" * 50 + "a,b,3,USD\n"
    assert payments(read(text).batch) == {("a", "b", "EUR"): 50, ("a", "b", "USD"): 3}
    (tmp_path / "more").write_text("from,to,Amount (GBP)\na,b,4\n")
    assert payments(read_paths(tmp_path / "input", tmp_path / "more").batch)["a", "b", "GBP"] == 4


def test_signs_beside_amounts_are_assets_too(read):
    result = read("from,to,amount\na,b,$5\na,b,€7\na,b,2 USD\n")
    assert payments(result.batch) == {("a", "b", "USD"): 7, ("a", "b", "EUR"): 7}


@pytest.mark.parametrize("text", ["asset,rate\nEUR,1.25\nUSD,1\n", "rate;asset\n1,25;eur\n1;USD\n"])
def test_rates_make_one_graph_and_an_asset_without_one_is_reported(read, rates, text):
    result = read(CURRENCIES, rates=rates(text))
    assert result.rows == [("a", "b", 125), ("b", "c", 90), ("c@CHF", "d@CHF", 7)]
    assert result.batch.unit == "USD" and 'warning: "CHF" has no rate' in result.notes


def test_a_symbols_rate_is_not_given_to_tokens_that_share_it(read, rates):
    text = table("from,to,amount,contract,symbol", (A, B, 1.5, OAK, "OAK"), (A, B, 9, ELM, "OAK"))
    assert read(text, rates=rates("OAK,2")).notes.count("has no rate") == 2
    assert read(text, rates=rates(f"{OAK.upper()},2")).rows[0] == (A, B, 3)
    assert read(text.replace('"OAK"\n', '"ELM"\n', 1), rates=rates("OAK,2")).rows[1] == (A, B, 18)


DAYS = "from,to,amount,currency,time\n" + "".join(
    f"a,b,1,ETH,2024-{time}\n" for time in ("02-29T23:59:59", "03-01", "03-12T23:59:59", "09-01")
)


@pytest.mark.parametrize(
    "text",
    [
        "asset,rate,date\nUSD,1,\nETH,30,2024-03-13\nETH,20,2024-03-01\n",
        "USD,1\nETH,20,2024-03-01\nETH,30,2024-03-13T00:00:00Z\n",
        "Date;Currency;Rate\n01/03/2024;ETH;20,0\n13/03/2024;ETH;30,0\n01/03/2024;USD;1\n",
    ],
)
def test_a_transfer_takes_the_rate_in_force_and_an_earlier_one_is_warned_of(read, rates, text):
    result = read(DAYS, rates=rates(text))
    assert ([row[2] for row in result.rows], result.batch.unit) == ([20, 20, 20, 30], "USD")
    assert 'warning: the first rate of "ETH" is of 2024-03-01' in result.notes
    with pytest.raises(InputError, match="transfer that is earlier"):
        read(DAYS, rates=rates(text), strict=True)


def test_a_rate_without_a_date_holds_before_the_first_date_and_where_there_is_no_time(read, rates):
    dated, timeless = "USD,1\nETH,20,2024-03-01\n", "from,to,amount,currency\na,b,1,ETH\n"
    assert "transfer that has no time" in read(timeless, rates=rates(dated)).notes
    settings = {"rates": rates(dated + "ETH,10\n"), "strict": True}
    assert [row[2] for row in read(DAYS, **settings).rows] == [10, 20, 20, 20]
    assert read(timeless, **settings).rows == [("a", "b", 10)]


def test_a_symbol_chooses_the_known_token_and_not_one_that_claims_it(read):
    usdt = "0xdac17f958d2ee523a2206206994597c13d831ec7"
    text = table(
        "from,to,amount,contract,symbol", (A, B, 9.5, OAK, "USDT"), (B, A, 5, usdt, "USDT")
    )
    result = read(text, token="usdt")
    assert (result.rows, result.batch.unit) == ([(B, A, 5)], "USDT")
    assert f'"{OAK}" only calls itself "USDT"' in result.notes and "its contract" in result.notes


@pytest.mark.parametrize(
    "text",
    [
        *("EUR,lots", "EUR,0", "EUR,1\neur,2", "asset,rate", "EUR,1,08", "EUR,1,03/04/2024"),
        *("EUR,1,2024-03-01\nEUR,2,2024-03-01", "asset,rate,date\nEUR,1,soon"),
    ],
)
def test_bad_rates_are_refused(read, rates, text):
    with pytest.raises(InputError, match=r"input\.rates"):
        read(CURRENCIES, rates=rates(text))


def test_a_token_can_be_given_its_decimals_or_be_declared_indivisible(read):
    text = table(ETL, (OAK, A, B, 2_500_000, "0x1", 0), (ELM, A, B, 9999, "0x1", 1))
    result = read(text, tokens=(Token(OAK.upper(), "OAK", 6),), indivisible=(ELM,))
    assert payments(result.batch) == {(A, B, "OAK"): 2.5, (A, B, "units of 0x6f6f…6f6f"): 1}


def test_whole_units_and_smallest_units_of_one_token_are_not_added(tmp_path):
    (tmp_path / "1").write_text(table("from,to,amount,contract,symbol", (A, B, 1.5, OAK, "OAK")))
    (tmp_path / "2").write_text(table(ETL, (OAK, A, B, 2_500_000, "0x1", 0)))
    result = read_paths(tmp_path)
    assert sorted(payments(result.batch).values()) == [1.5, 2_500_000] and "warning" in result.notes


def test_amlworld_is_a_graph_for_each_currency_or_one_by_its_rates():
    log, rates = (
        data_file(f"laundering/amlworld_{n}") for n in ("transactions.csv.gz", "rates.csv")
    )
    with gzip.open(log, "rt") as file:
        rows = list(csv.reader(file))[1:]
    expected = Counter()
    for row in rows:
        expected[row[8]] += float(row[7]) * (row[2] != row[4])
    apart = graph_of(read_paths(log, strict=True).batch)
    assert apart.totals_by_asset() == pytest.approx({"": 0, **expected})
    rate = dict(csv.reader(rates.read_text().splitlines()))
    together = graph_of(read_paths(log, rates=str(rates), strict=True).batch)
    dollars = sum(total * float(rate[currency]) for currency, total in expected.items())
    assert (together.totals_by_asset(), together.unit) == (
        pytest.approx({"": dollars}),
        "US Dollar",
    )
