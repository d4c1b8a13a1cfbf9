"""Lists in the layouts of their publishers, with invented parties and addresses."""

import json

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.watchlists import ListLoader, load_tags

ETH, BTC = "0x" + "c4" * 20, "1Mix" + "e" * 29
TRON, ODD = "T" + "q7" * 16 + "z", "zs1somechainthatisnotknown"
BOTH = [(ETH, "NIGHT DESK"), (BTC, "NIGHT DESK")]


def sdn_row(number, name, remarks="-0- "):
    return f'{number},"{name}",-0- ,"CYBER2"{",-0- " * 7},{remarks}\n'


def wallet(coin, address):
    return f"Digital Currency Address - {coin} {address}"


def sdn_id(kind, number):
    return f"<id><uid>7</uid><idType>{kind}</idType><idNumber>{number}</idNumber></id>"


def entity(id, schema, caption, **properties):
    return json.dumps({"id": id, "schema": schema, "caption": caption, "properties": properties})


LISTS = {
    "OFAC CSV": (
        sdn_row(36, "SOME AIRLINE")
        + sdn_row(37, "NIGHT DESK", f'"Website a.example; {wallet("ETH", ETH)}; alt. '
                  f'{wallet("XBT", BTC)}; {wallet("ZEC", ODD)}."')
        + "\x1a",
        [*BOTH, (ODD, "NIGHT DESK")],
    ),
    "OFAC CSV from a spreadsheet": (
        sdn_row("3.7E+01", "NIGHT DESK", f'"{wallet("ETH", ETH)}; {wallet("XBT", BTC)}."'),
        BOTH,
    ),
    "OFAC CSV with no wallet": (sdn_row(36, "SOME AIRLINE"), []),
    "OFAC XML": (
        '<?xml version="1.0"?><sdnList xmlns="urn:sdn"><sdnEntry><uid>1</uid><firstName>Ida'
        "</firstName><lastName>NOON</lastName><akaList><aka><lastName>DUSK</lastName></aka>"
        f"</akaList><idList>{sdn_id('Passport', '4711')}{sdn_id(wallet('TRX', ''), TRON)}"
        f"{sdn_id(wallet('ZEC', ''), ODD)}</idList></sdnEntry></sdnList>",
        [(TRON, "Ida NOON"), (ODD, "Ida NOON")],
    ),
    "OFAC advanced XML": (
        '<Sanctions><DistinctParties><DistinctParty><Profile><Identity><Alias Primary="false">'
        "<DocumentedName><NamePartValue>OTHER</NamePartValue></DocumentedName></Alias>"
        '<Alias Primary="true"><DocumentedName><DocumentedNamePart><NamePartValue>NIGHT DESK'
        "</NamePartValue></DocumentedNamePart></DocumentedName></Alias></Identity>"
        + "".join(f"<Feature><VersionDetail>{a}</VersionDetail></Feature>" for a in (ETH, BTC))
        + "</Profile></DistinctParty></DistinctParties></Sanctions>",
        BOTH,
    ),
    "OpenSanctions CSV": (
        "id,schema,name,aliases,addresses,identifiers\n"
        'x-1,Person,Ida Noon,,"1 Main Street",4711\n'
        + "".join(f"x-2,CryptoWallet,{a},NIGHT DESK,,{a}\n" for a in (ETH, BTC, ODD)),
        [*BOTH, (ODD, "NIGHT DESK")],
    ),
    "OpenSanctions entities": (
        entity("p", "Company", "NIGHT DESK", address=["1 Main Street"])
        + "".join(
            "\n" + entity(a, "CryptoWallet", a, publicKey=[a], holder=["p"]) for a in (ETH, BTC)
        ),
        BOTH,
    ),
    "Ransomwhere": (
        json.dumps({"result": [
            {"address": a, "family": "NIGHT DESK", "transactions": [{"hash": "ab" * 32}]}
            for a in (ETH, BTC)
        ]}),
        BOTH,
    ),
    "name tags": (f"Address,Name Tag,Txn Count\n{ETH},NIGHT DESK,4\n{BTC},NIGHT DESK,2\n", BOTH),
    "address last": (f"1,NIGHT DESK,{ETH}\n2,NIGHT DESK,{BTC}\n", BOTH),
    "several in a cell": (f'Entity,Known wallets\nNIGHT DESK,"{ETH}; {BTC}"\nNobody,\n', BOTH),
    "label map": (
        json.dumps({ETH: {"name": "NIGHT DESK", "labels": ["x"]},
                    BTC: {"name": "", "labels": ["y"]}}),
        [(ETH, "NIGHT DESK"), (BTC, "y")],
    ),
    "plain map": (json.dumps({ETH: "NIGHT DESK", BTC: "NIGHT DESK"}, indent=1), BOTH),
    "YAML map": (f"{ETH}: NIGHT DESK\n{BTC}: NIGHT DESK\n", BOTH),
    "by label": (json.dumps({"NIGHT DESK": [ETH, BTC], "version": 3}), BOTH),
    "CryptoScamDB": (
        f"- name: quiet.example\n- name: NIGHT DESK\n  addresses:\n    ETH:\n      - '{ETH}'\n"
        f"    BTC:\n      - {BTC}\n",
        BOTH,
    ),
    "accents apart": ("address,label\nZoe\u0308,x\n", [("Zo\u00eb", "x")]),
    "Postgres bytes": (f"address,label\n\\x{ETH[2:]},NIGHT DESK\n", BOTH[:1]),
}  # fmt: skip


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "list").write_text(text)
        return tmp_path / "list"

    return write


@pytest.mark.parametrize("form", LISTS)
def test_each_form_gives_its_addresses_and_labels(file, form):
    text, expected = LISTS[form]
    assert [(tag.address, tag.label) for tag in load_tags([file(text)])] == expected


@pytest.mark.parametrize(
    "text",
    [
        "<!DOCTYPE html>\n<html><body>Down for maintenance</body></html>",
        f"<html><body>No such address: {ETH}</body></html>",
        "404: Not Found",
        "Too Many Requests\n",
        '{"message": "API rate limit exceeded"}',
        '<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>',
        LISTS["OFAC XML"][0][:-30],
        LISTS["Ransomwhere"][0][:-30],
    ],
)
def test_what_a_failed_download_leaves_is_refused(file, text):
    with pytest.raises(InputError, match=r"error message|ends early|not valid"):
        load_tags([file(text)])


def test_loading_says_what_it_found_and_warns_once_of_a_list_for_another_chain(file):
    notes = []
    loader, path = ListLoader(notes.append), file(f"{BTC}\n{BTC[:-1]}f\n{TRON}\n")
    loader.load([path])
    assert notes == [f"{path}: 3 addresses (2 Bitcoin, 1 Tron)"]
    for _ in range(2):
        loader.check_batch(EventBatch.of_edges([ETH], [f"{ETH}@EUR"]))
    assert len(notes) == 2 and "warning: nothing in" in notes[1] and "(Ethereum)" in notes[1]
    loader.load([path])
    loader.check_batch(EventBatch.of_edges([TRON], ["tx:1"]))
    assert len(notes) == 3


def test_remarks_that_the_csv_cuts_short_are_warned_of_and_give_no_half_address(file):
    remarks = f"{wallet('ETH', ETH)}; ".ljust(1000 - 50) + wallet("ETH", ETH)[:50]
    notes = []
    tags = ListLoader(notes.append).load([file(sdn_row(1, "NIGHT DESK", f'"{remarks}"'))])
    assert [tag.address for tag in tags] == [ETH] and "cuts long remarks" in notes[1]
