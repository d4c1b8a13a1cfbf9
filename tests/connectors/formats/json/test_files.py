import json
import random

import pytest

from connectors.errors import InputError
from connectors.events import Kind
from connectors.formats import limits
from connectors.formats.context import InputContext
from connectors.formats.settings import InputSettings
from connectors.sources.files.decoding import Decoding, list_files
from tests.support.inputs import json_lines

ROWS = [("Zoë", 'b "}]\\', 1.5), ('b "}]\\', "007", 2.0)]
EVENTS = [dict(zip(("source", "target", "weight"), row, strict=True)) for row in ROWS]
LINES = json_lines(EVENTS)

LAYOUTS = {
    "lines": LINES,
    "lines with gaps and comments": "# export\n" + LINES.replace("\n", "\r\n\r\n"),
    "array": json.dumps(EVENTS),
    "pretty array": json.dumps(EVENTS, indent=2),
    "array with no indent": json.dumps(EVENTS, indent=0),
    "array of lines": "[\n" + LINES.replace("\n", ",\n", 1) + "]",
    "pretty objects in a row": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "objects on one line": LINES.replace("\n", ""),
    "rows": json.dumps(ROWS),
    "lines of rows": json_lines(ROWS),
    "node-link": json.dumps({"directed": True, "graph": {}, "nodes": [], "links": EVENTS}),
    "Cytoscape": json.dumps({"elements": {"edges": [{"data": event} for event in EVENTS]}}),
    "other names": json_lines({"From": s, "To": t, "Amount": str(w), "x": 1} for s, t, w in ROWS),
    "UTF-16": LINES.encode("utf-16"),
    "Windows-1252": json.dumps(EVENTS, ensure_ascii=False).encode("cp1252"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_edges(read, layout):
    result = read(LAYOUTS[layout])
    assert (result.rows, result.rejects) == (ROWS, [])


@pytest.mark.parametrize("indent", [None, 1])
def test_an_array_is_streamed_whatever_falls_at_the_edge_of_a_block(read, block_bytes, indent):
    rng = random.Random(2)
    names = ["n" + "".join(rng.choices('\\"{}[],x', k=6)) for _ in range(60)]
    text = json.dumps([{"source": name, "target": "t"} for name in names], indent=indent)
    for size in (17, 18, 61):
        block_bytes(size)
        result = read(text)
        assert (result.batch.source.to_pylist(), result.rejects) == (names, [])


def test_columns_map_fields_even_nested_ones(read):
    text = json.dumps({"debit": {"iban": "a"}, "credit": {"iban": 7}, "cents": 250})
    columns = "source=debit.iban,target=credit.iban,weight=cents"
    assert read(text, columns=columns).rows == [("a", "7", 250)]


def test_deletes_and_attributes(read):
    batch, _ = result = read(
        json_lines(
            [
                {"node": "a", "attributes": {"risk": 0.5, "age": 3}},
                {"source": "a", "target": "b", "attributes": {"distance": 2, "memo": "rent"}},
                {"source": "a", "target": "b", "op": "delete"},
                {"source": "b", "op": "delete_node"},
            ]
        )
    )
    assert batch.kind.tolist() == [Kind.ATTRIBUTES, Kind.TRANSFER, Kind.DELETE, Kind.DELETE_NODE]
    assert result.rows[:3] == [
        ("a", "attribute:risk", 0.5),
        ("a", "attribute:age", 3),
        ("a", "b", 1),
    ]
    assert list(batch.attributes) == ["distance"] and batch.attributes["distance"][2] == 2


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ('{"source": "a", "target": "b", "weight": NaN}', "not valid JSON"),
        ('{"source": "a", "target": "b", "weight": "NaN"}', "not a finite number"),
        ('{"source": "a", "target": "b", "weight": true}', "not a number"),
        ('{"source": "a", "target": "b", "weight": 1e200}', "over 1e+100"),
        ('{"source": "", "target": "b"}', "source is empty"),
        ('{"source": ["a"], "target": "b"}', "must be text"),
        ('{"source": "\\ud800", "target": "b"}', "not valid JSON"),
        ('{"source": "a", "target": "b", "op": "erase"}', "op is add"),
        ('{"source": "a"}', "use --columns"),
        ('{"source": "a", "tar', "not valid JSON"),
        ("42", "must be a JSON object"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_line_is_refused_alone_even_the_first(read, line, reason):
    result = read(f"{line}\n{LINES}{line}\n")
    assert result.rows == ROWS
    assert [place for place, _ in result.rejects] == ["line 1", "line 4"]
    assert reason in result.rejects[0][1]


def test_a_document_that_is_cut_short_does_not_hide_the_next(read):
    first, second = (json.dumps(event, indent=1) for event in EVENTS)
    result = read(f"{first}\n{first[:20]}\n{second}\n")
    assert (result.rows, [place for place, _ in result.rejects]) == (ROWS, ["line 6"])


def test_a_stray_in_an_array_is_refused_alone(read):
    result = read(json.dumps([EVENTS[0], 5, EVENTS[1]]))
    assert (result.rows, result.rejects) == (ROWS, [("line 1", "a record must be a JSON object")])


@pytest.mark.parametrize("layout", ["array", "pretty array", "pretty objects in a row"])
def test_a_file_that_is_cut_short_is_refused_with_how_much_was_read(read, layout):
    with pytest.raises(InputError, match=r"ends early.*stopped after 1 record of it"):
        read(LAYOUTS[layout][:-12])


def test_broken_lines_are_decoded_in_large_batches(tmp_path):
    (tmp_path / "log").write_text('{"source": "a, "x": {"target": "b"}}\n' * 3000 + LINES)
    context = InputContext(InputSettings(), lambda _: None)
    decoding = Decoding(list_files([tmp_path / "log"]), context, live=False, stopped=bool)
    batches = [batch for file in decoding for batch in file]
    assert len(batches) < 5 and sum(map(len, batches)) == 2
    assert sum(len(batch.rejects) for batch in batches) == 3000


@pytest.mark.parametrize("write", [json_lines, json.dumps])
def test_a_record_over_the_limit_is_passed_over(read, block_bytes, monkeypatch, write):
    monkeypatch.setattr(limits, "RECORD_BYTES", 1000)
    block_bytes(256)
    result = read(write([EVENTS[0], {"source": "a", "target": "b", "memo": "x" * 5000}, EVENTS[1]]))
    assert result.rows == ROWS
    assert ["larger than" in reason for _, reason in result.rejects] == [True]


def test_a_named_format_refuses_the_others(read):
    with pytest.raises(InputError, match="not in the format esplora"):
        read(LINES, format="esplora")
