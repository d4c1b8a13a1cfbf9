import json

import pytest

from connectors.errors import InputError
from connectors.formats.profile import Profile
from streamd.config_loader import load_config
from tests.support.inputs import json_lines
from tests.support.ledgers import payments

# A table, the column in doubt, the option that uses it, and the total that this gives.
DOUBTS = [
    ("from,to,amount,value\na,b,5,3\na,b,7,9\n", "value", "weight=value", 12),
    ("from,to,amount,shift\na,b,5000000,6\na,b,700,2\n", "shift", "decimals=shift", 12),
    ("from,to,amount,what\na,b,5,OAK\na,b,7,ELM\n", "what", "asset=what", 5),
    ("from,to,amount,fine\na,b,5,yes\na,b,7,no\n", "fine", "status=fine", 5),
]


@pytest.mark.parametrize(("text", "column", "option", "total"), DOUBTS)
def test_a_doubt_names_its_column_and_both_options_settle_it(read, text, column, option, total):
    [warning] = [line for line in read(text).notes.splitlines() if "warning" in line]
    assert f'"{column}"' in warning and f"--columns {option} or " in warning
    with pytest.raises(InputError, match=column):
        read(text, strict=True)
    assert min(payments(read(text, strict=True, columns=option).batch).values()) == total
    assert read(text, strict=True, columns=warning.rpartition(" or ")[2]).rows == read(text).rows


def test_columns_that_are_known_not_to_matter_raise_no_warning(read):
    header = "from,to,amount,fee,balance,amount_usd,is_fraud,country,state,type,block,label"
    text = f"{header}\na,b,5,0.1,9,4.5,1,DE,NY,WIRE,6,1\nb,a,7,0.2,8,6.5,0,FR,OH,ACH,8,0\n"
    assert read(text, strict=True).rows == [("a", "b", 5), ("b", "a", 7)]


def test_roles_are_recognised_by_their_values(read):
    text = "from,to,amount,x,y,z\na,b,5,EUR,done,2024-06-01\na,b,7,USD,failed,2024-06-02\n"
    result = read(text + "a,b,9,USD,done,2024-06-03\n", strict=True)
    assert payments(result.batch) == {("a", "b", "EUR"): 5, ("a", "b", "USD"): 9}
    assert result.times[0] == 1_717_200_000


def test_amounts_that_have_fractions_are_not_shifted_by_decimals(read):
    result = read("from,to,amount,decimals\na,b,500,6\na,b,2.5,6\n")
    assert [row[2] for row in result.rows] == [500, 2.5] and "warning" in result.notes


@pytest.mark.parametrize(
    ("status", "settings", "total"), [("parked", "failed", 5), ("pending", "succeeded", 12)]
)
def test_an_unclear_status_is_warned_of_until_it_is_declared(read, status, settings, total):
    text = f"from,to,amount,status\na,b,5,ok\na,b,7,{status}\n"
    assert f'warning: the status "{status}" in the column "status"' in read(text).notes
    result = read(text, strict=True, **{settings: (status.upper(),)})
    assert payments(result.batch) == {("a", "b", ""): total}


def test_a_status_that_is_mostly_0_may_mean_success(read):
    text = "from,to,amount,status\na,b,5,0\na,b,6,0\na,b,7,1\n"
    assert "--columns error=COLUMN" in read(text).notes
    assert payments(read(text, strict=True, columns="error=status").batch) == {("a", "b", ""): 11}


def test_an_amount_that_json_leaves_out_is_not_1(read):
    ends = {"from": "a", "to": "b"}
    result = read(json_lines([ends, ends | {"amount": 5}, ends | {"amount": None}]))
    assert result.rows == [("a", "b", 5)]
    assert [place for place, _ in result.rejects] == ["line 1", "line 3"]


def test_a_later_date_settles_an_earlier_one_in_json(read):
    days = [{"from": "a", "to": "b", "date": day} for day in ("01/06/2024", "13/06/2024")]
    assert read(json_lines(days)).times[0] == 1_717_200_000
    with pytest.raises(InputError, match=r"line 1: .* could be January or June"):
        read(json_lines(days[:1]))


def test_json_numbers_keep_their_value_beside_texts_with_a_decimal_comma(read):
    rows = [{"from": "a", "to": "b", "amount": amount} for amount in (1.234, "0,5", "1.234")]
    assert [row[2] for row in read(json.dumps(rows)).rows] == [1.234, 0.5, 1234]


@pytest.mark.parametrize("size", [64, 1 << 20])
def test_equal_transfers_in_a_transaction_are_two_but_its_repeat_is_a_duplicate(
    read, block_bytes, size
):
    block_bytes(size)
    rows = "t1,a,b,5\n" * 20 + "t2,a,b,5\n"
    result = read(f"tx_hash,from,to,amount\n{rows}{rows}")
    assert payments(result.batch) == {("a", "b", ""): 105}
    assert payments(read(f"id,from,to,amount\n{rows}").batch) == {("a", "b", ""): 10}


def test_a_profile_in_the_config_reads_a_layout_of_ones_own(read, tmp_path):
    (tmp_path / "config.toml").write_text(
        '[[input.profiles]]\nname = "till"\nunit = "EUR"\ndecimals = 2\nfailed = ["X"]\n'
        'columns = { payer = "who", payee = "whom", amount = "n", status = "mark" }\n'
        'succeeded = ["V"]\nonly = { sort = ["pay"] }\n'
    )
    profiles = load_config(tmp_path / "config.toml").input.profiles
    text = "who,whom,n,mark,sort\na,b,250,V,pay\na,c,100,X,pay\na,d,100,V,quote\n"
    result = read(text, profiles=profiles, strict=True)
    assert payments(result.batch) == {("a", "b", "EUR"): 2.5} and "profile till" in result.notes


def test_a_profile_with_an_unknown_role_is_refused():
    with pytest.raises(ValueError, match='"colour" is no role'):
        Profile("x", {"colour": "red"})


def test_a_split_amount_needs_a_number_on_one_side(read):
    result = read("from,to,in,out\na,b,NaN,5\na,b,7,-\na,b,NaN,\n")
    assert (result.rows, [place for place, _ in result.rejects]) == (
        [("a", "b", 5), ("a", "b", 7)],
        ["line 4"],
    )


def test_columns_without_a_header_are_judged_by_their_values_too(read):
    result = read("a,b,5,1,EUR,ok\na,b,7,2,USD,ok\na,b,9,3,USD,failed\n", strict=True)
    assert payments(result.batch) == {("a", "b", "EUR"): 5, ("a", "b", "USD"): 7}
    text = "a,b,5,1,OAK\na,b,7,2,ELM\n"
    assert "--columns asset=5 or asset=" in read(text).notes
    assert len(payments(read(text, strict=True, columns="asset=5").batch)) == 2


def test_arrays_in_json_are_read_by_the_names_beside_them(read):
    table = {"columns": ["hash", "from", "to", "amount"], "data": [["t1", "a", "b", 5]]}
    assert read(json.dumps(table)).rows == [("a", "b", 5)]
