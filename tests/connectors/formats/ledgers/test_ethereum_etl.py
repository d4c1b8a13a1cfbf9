import pytest

from tests.support.inputs import json_lines

A, B, USDT, DAI = ("0x" + digit * 40 for digit in "abcd")


def transaction(value, **fields):
    ends = {"from_address": A.upper().replace("X", "x"), "to_address": B}
    return {"hash": f"0x{value:x}", "block_number": 1, **ends, "value": value} | fields


def transfer(token, value, index):
    ends = {"token_address": token, "from_address": A, "to_address": B}
    return ends | {"value": value, "transaction_hash": "0x1", "log_index": index}


def as_csv(records):
    return "\n".join(
        ",".join(map(str, row)) for row in [records[0], *(r.values() for r in records)]
    )


@pytest.fixture(params=[json_lines, as_csv])
def write(request):
    return request.param


def test_wei_beyond_64_bits_become_ether(read, write):
    result = read(write([transaction(123 * 10**18 + 5 * 10**17)]))
    assert (result.rows, result.batch.unit) == ([(A, B, 123.5)], "ETH")


def test_a_new_contract_is_paid_only_if_it_is_given_something(read, write):
    result = read(write([transaction(value, to_address="") for value in (0, 10**18)]))
    assert result.rows == [(A, A, 0), (A, f"contract:0x{10**18:x}", 1)]


def test_a_failed_transaction_moves_nothing(read, write):
    assert read(write([transaction(10**18, receipt_status=0)])).rows == [(A, A, 0)]


def test_transfers_of_one_token_in_one_transaction_all_count(read, write):
    result = read(write([transfer(USDT, 2**200, 0), transfer(USDT, 2**200, 1)]))
    assert result.rows == [(A, B, 2.0**200)] * 2
    assert result.batch.id.to_pylist() == ["0x1:0", "0x1:1"]


def test_different_tokens_never_share_an_edge(read, write):
    text = write([transfer(USDT, 5, 0), transfer(DAI, 7, 1)])
    assert read(text).rows == [(f"{A}@{USDT}", f"{B}@{USDT}", 5), (f"{A}@{DAI}", f"{B}@{DAI}", 7)]
    assert read(text, token=DAI.upper()).rows == [(A, B, 7)]


def test_a_value_that_is_not_in_the_smallest_unit_is_rejected(read, write):
    result = read(write([transaction(1), transaction(2) | {"value": 1.5}]))
    assert len(result.rows) == 1 and "not a whole number" in result.rejects[0][1]
