import pytest

from connectors.attributes import load_attributes
from connectors.errors import InputError


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "nodes.csv").write_bytes(text.encode(encoding))
    return load_attributes(tmp_path / "nodes.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("node,risk,mixer\n007,0.5,\nb,,1\n", "utf-8"),
        ('label,Address,risk,mixer\r\n"Shop, Inc.",007, 0.5,n/a\r\n\r\nx,b,,TRUE', "utf-8-sig"),
        ("sep=;\nnode;risk;mixer\n007;0,5;\nb;;1\n", "utf-8"),
        ("node\trisk\tmixer\n007\t5e-1\t\nb\t\tyes\n", "utf-16"),
    ],
)
def test_spreadsheet_dialects_read_alike(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding) == {"risk": {"007": 0.5}, "mixer": {"b": 1}}


def test_ethereum_addresses_are_lowered_as_the_graph_has_them(tmp_path):
    assert load(tmp_path, f"node,risk\n0x{'AB' * 20},1") == {"risk": {f"0x{'ab' * 20}": 1}}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a,1\nb,2\n", "must start with a header"),
        ("node,risk,risk\na,1,2\n", "distinct names"),
        ("node,risk\na,high\nb,2\n", "line 2: risk 'high' is not a finite number"),
        ("node,risk\na,1\nb,inf\n", "line 3"),
        ("node,risk\na,1,2\n", "line 2: expected a node and 2 cells"),
        ('node,risk\n"a,1\n', "check its quotes"),
        ("node,label\na,shop\n", "holds no numbers"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(tmp_path, text)
