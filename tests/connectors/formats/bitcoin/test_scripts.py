import gzip
import hashlib
import json

import pytest

from connectors.formats.bitcoin import scripts
from connectors.formats.bitcoin.scripts import name_of_script
from tests.support.environment import data_file

GENESIS_KEY = (
    "04678afdb0fe5548271967f1a67130b7105cd6a828e03909a67962e0ea1f61deb649f6bc3f4cef38c4f35504e51e"
    "c112de5c384df7ba0b8d578a4c702b6bf11d5f"
)


def test_pay_to_pubkey_maps_to_the_address_of_its_key():
    assert name_of_script(f"41{GENESIS_KEY}ac") == "1A1zP1eP5QGefi2DMPTfTL5SLmv7DivfNa"


def test_it_does_so_where_openssl_has_no_ripemd160(monkeypatch):
    new = hashlib.new
    monkeypatch.setattr(hashlib, "new", lambda name, *data: new(f"no {name}", *data))
    scripts._address_of_key.cache_clear()
    assert name_of_script(f"41{GENESIS_KEY}ac") == "1A1zP1eP5QGefi2DMPTfTL5SLmv7DivfNa"


def test_addresses_agree_with_esplora_on_real_scripts():
    with gzip.open(data_file("bitcoin/esplora/mainnet_8131.jsonl.gz")) as file:
        outputs = [out for _ in range(400) for out in json.loads(next(file))["vout"]]
    named = [out for out in outputs if "scriptpubkey_address" in out]
    assert len({out["scriptpubkey_type"] for out in named}) == 5
    for out in named:
        assert name_of_script(out["scriptpubkey"]) == out["scriptpubkey_address"]


@pytest.mark.parametrize("script", ["6a", "6a0401020304"])
def test_op_return_names_nobody(script):
    assert name_of_script(script) == ""


def test_each_other_script_is_its_own_node():
    names = {name_of_script(script) for script in ("", "51", "52", f"5141{GENESIS_KEY}51ae")}
    assert len(names) == 4 and all(name.startswith("script:") for name in names)
