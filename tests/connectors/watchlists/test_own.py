import pickle

import pytest

from connectors.errors import InputError
from connectors.watchlists import ListLoader, load_own

A, B = "0x" + "aB" * 20, "0x" + "c4" * 20


def loaded(tmp_path, *texts):
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.csv").write_text(text)
    own = pickle.loads(pickle.dumps(load_own([tmp_path])))
    return {address: own.customer_of(address) for address in own.addresses.to_pylist()}


@pytest.mark.parametrize(
    "text",
    [
        f"address,customer\n{A},007\n{B},\n",
        f"{A},007\n{B}\n",
        f"Report,\n,\naddress,customer\n{A},007\n{B},\n",
        f"# ours\n\n {A} ; 007 \n  # the other\n{B};\n",
        f'Deposits\ncustomer_id,opened,Deposit Address\n"007",May,"{A}"\n,"June, 3",{B}\n',
        f"007\t{A}\n\t{B}\n",
        f"sep=,\naddress,reference\n{A},007\n{B},\n{A.lower()},007\n",
    ],
)
def test_every_layout_gives_the_same_addresses_and_customers(tmp_path, text):
    assert loaded(tmp_path, text) == {A.lower(): "007", B: ""}


def test_a_plain_list_keeps_names_as_text(tmp_path):
    assert loaded(tmp_path, "007\nNA  # since May\n", "null\n", "# none yet\n", "address\n") == (
        dict.fromkeys(["007", "NA", "null"], "")
    )


def test_an_address_of_several_customers_names_them(tmp_path):
    shared = "".join(f"{B},c{n}\n" for n in range(5))
    found = loaded(tmp_path, f"{A},ann\n{shared}", f"{A},bob\n{A}\n")
    assert found == {A.lower(): "ann; bob", B: "c0; c1; c2 and 2 more"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"address,customer\n{A},x\n,y\n", "line 3 has no address"),
        ("".join(f"a{n},x\n" for n in range(99)) + 'b,"y\nc,z\n', "check its quotes"),
        (f"konto,customer\n{A},x\n", "no column called address"),
        (f'["{A}"]', "not a table"),
        ("404: Not Found", "error message"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize(("count", "is_missed"), [(1, False), (2, True)])
def test_a_list_too_long_to_match_in_another_form_says_so(tmp_path, monkeypatch, count, is_missed):
    """The two forms of one address are an example in the CashAddr specification."""
    monkeypatch.setattr("connectors.watchlists.MOST_WITH_TWINS", 1)
    legacy = "1BpEi6DfDAUFd7GtittLSdBeYJvcoaVggu", "1KXrWXciRDZUpQwQmuM1DbwsKDLYAYsVLR"
    (path := tmp_path / "ours.txt").write_text("\n".join(legacy[:count]))
    loader = ListLoader(lambda _: None, (warnings := []).append)
    loader.load_own([path])
    loader.check(["bitcoincash:qpm2qsznhks23z7629mms6s4cwef74vcwvy22gdx6a", legacy[1]])
    assert ["form are missed" in it for it in warnings] == [True] * is_missed
