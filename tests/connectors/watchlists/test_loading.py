from collections import Counter

import pytest

from connectors.errors import InputError
from connectors.tags import Tag
from connectors.watchlists import load_labels, load_tags
from tests.support.environment import data_file


@pytest.fixture
def file(tmp_path):
    def write(content, name="list.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        "007\nNA\n",
        "# suspects, by case\r\n\r\n 007 \r\nNA  # seen twice, in May\r\n007",
        "\ufeffAddress\n007\u200b\nNA\n",
        "007\nNA".encode("utf-16"),
        'Case 12\nnote;Wallet Address\n"a; b";007\n;NA\n;\n',
        "sep=,\naddress,label\n007\nNA,\n",
        '["007", "NA"]',
        "tags:\n- address: 007\n- address: NA\n",
    ],
)
def test_every_form_gives_the_same_addresses(file, content):
    assert [tag.address for tag in load_tags([file(content)])] == ["007", "NA"]


def test_columns_are_found_by_name_or_by_position(file):
    named = file('category,name,address\nexchange,"Bourse, Inc.",a\n', "named.csv")
    assert load_tags([named, file("b\tLocky\t\transomware\n"), file("c\n", "case 7.txt")]) == (
        Tag("a", "Bourse, Inc.", "exchange", source="named.csv"),
        Tag("b", "Locky", abuse="ransomware", source="list.txt"),
        Tag("c", "case 7", source="case 7.txt"),
    )


def test_tags_inherit_from_the_pack_and_from_an_included_header(file):
    header = file("category: exchange\nlabel: General\nsource: survey\n", "header.yaml")
    tags = "tags:\n- address: 0x1f\n- {address: b, label: Own, category: null}\n"
    file(f"header: !include header.yaml\nlabel: Pack\n{tags}", "2021/pack.yaml")
    assert load_tags([header.parent]) == (
        Tag("0x1f", "Pack", "exchange", source="survey"),
        Tag("b", "Own", source="survey"),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("address,label\na,x\n,y\n", "list.txt line 3 has no address"),
        ("tags:\n- label: x\n", "list.txt tag 1 has no address"),
        ("tags: [a\n", "not valid YAML"),
        ('{"title": "x"}', "no list called tags"),
        ("header: !include gone.yaml\ntags: []\n", "gone.yaml.* is missing"),
        ('a,"x\nb,y\n', "check its quotes"),
        ("\n", "is empty"),
        ("konto,label\na,x\n", "no column called address"),
        ("Иванов".encode("cp1251"), "not UTF-8"),
    ],
)
def test_a_broken_list_is_refused_with_its_place(file, content, message):
    with pytest.raises(InputError, match=message):
        load_tags([file(content)])


def test_a_missing_list_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        load_tags([tmp_path / "gone.txt"])
    with pytest.raises(InputError, match="holds no watchlist"):
        load_tags([tmp_path])


@pytest.mark.parametrize(
    "content",
    [
        "a,-1\nb,+1\n",
        "a,1\nb,0\n",
        "nodeid,balance,isFraud\na,5,1\nb,6,-1\n",
        "node,label\na,Illicit\nb,licit\nc,unknown\n",
    ],
)
def test_labels_are_read_in_each_convention(file, content):
    assert load_labels(file(content)) == {"a": True, "b": False}


def test_an_unknown_label_is_not_guessed(file):
    with pytest.raises(InputError, match="line 2: '2' is not a label"):
        load_labels(file("a,1\nb,2\n"))


def test_the_public_lists_have_their_published_sizes():
    assert len(load_tags([data_file("illicit/ofac_XBT.txt")])) == 435
    ransomware = load_tags([data_file("illicit/tagpacks/ransomware.yaml")])
    assert (len(ransomware), len({tag.label for tag in ransomware})) == (7178, 37)
    assert {tag.abuse for tag in ransomware} == {"ransomware"}
    assert Counter(load_labels(data_file("trust/otc_gt.csv")).values()) == {True: 180, False: 136}
