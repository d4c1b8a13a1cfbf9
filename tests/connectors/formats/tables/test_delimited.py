import csv
import io
import math
import random

import pytest

from connectors.errors import InputError
from connectors.events import Kind

CLEAN = "source,target,weight\nZoë,007,1234.5\n007,NA,0.25\nNA,7,3\n"
ROWS = [("Zoë", "007", 1234.5), ("007", "NA", 0.25), ("NA", "7", 3.0)]
BODY = CLEAN.partition("\n")[2]

SAVED = {
    "clean": CLEAN,
    "no header": BODY,
    "no last newline": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "accent apart": CLEAN.replace("ë", "e\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": BODY.replace(",", "   "),
    "spaces around values": CLEAN.replace(",", " , "),
    "all quoted": '"' + CLEAN.rstrip().replace(",", '", "').replace("\n", '"\n"') + '"\n',
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.50"'),
    "currency signs": CLEAN.replace("1234.5", '"$1,234.50"').replace(",3", ",3 USD"),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "title": "Payments from January to March\n\n" + CLEAN,
    "padded title": "Account statement,,\nPeriod:,2024,\n,,\n" + CLEAN,
    "comments": "# exported\n" + CLEAN.replace("NA,7", "# a, b, c\nNA,7") + "% end\n",
    "SNAP": "# Directed graph\n# FromNodeId\tToNodeId\tWeight\n" + BODY.replace(",", "\t"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "files joined": CLEAN.replace("NA,7", "source,target,weight\nNA,7"),
    "an index column": ",source,target,weight\n" + "".join(f"9,{r}\n" for r in BODY.split()),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_gives_the_same_edges(read, form):
    result = read(SAVED[form])
    assert (result.rows, result.rejects) == (ROWS, [])


@pytest.mark.parametrize(
    "header",
    [
        "Source,Target,Weight",
        "FROM,TO,AMOUNT",
        "sender,receiver,value",
        "src,dst,amt",
        "From Account,To Account,Amount (EUR)",
        "sourceNodeId,targetNodeId,value",
        "nameOrig,nameDest,amount",
    ],
)
def test_columns_are_found_by_their_usual_names_and_reported(read, header):
    result = read(f"{header}\n{BODY}")
    assert result.rows == ROWS
    assert "source={}, target={}, weight={}".format(*header.split(",")) in result.notes


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("sum paid,who,whom\n", "source=who,target=WHOM,weight=sum paid"),
        ("sum paid,who,whom\n", "who,whom,sum paid"),
        ("sum paid,who,whom\n", "weight,source,target"),
        ("value,to,from\n", "source=to,target=from"),
        ("", "amount,from,to"),
        ("", "source=2,target=3,weight=1"),
        ("", "source=1,target=2,weight=0"),
    ],
)
def test_columns_can_be_named_listed_or_numbered(read, header, columns):
    assert read(f"{header}5,a,b\n6,b,c\n", columns=columns).rows == [("a", "b", 5), ("b", "c", 6)]


@pytest.mark.parametrize("columns", ["source=payer,target=to", "source=from,weight=paid"])
def test_a_column_that_is_not_there_is_an_error_that_lists_those_that_are(read, columns):
    with pytest.raises(InputError, match=r"--columns.*from, to, value"):
        read("from,to,value\na,b,1\nb,c,2\n", columns=columns)


def test_a_third_column_can_be_the_time(read):
    result = read("1 2 0\n2 3 2797\n", columns="source,target,time")
    assert (result.rows, result.times) == ([("1", "2", 1), ("2", "3", 1)], [0, 2797])


def test_ops_ids_and_attributes_are_columns(read):
    result = read(
        "source,target,weight,time,id,op,distance\n"
        "a,b,2,1,t1,add,0.5\na,b,,2,,DELETE,\nb,,,3,,delete_node,\na,c,1,4,,erase,\n"
    )
    assert result.batch.kind.tolist() == [Kind.TRANSFER, Kind.DELETE, Kind.DELETE_NODE]
    assert result.batch.id.to_pylist() == ["t1", "", ""]
    assert result.batch.attributes["distance"][0] == 0.5
    assert result.rejects == [("line 5", 'op is add, retract, delete or delete_node, not "erase"')]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("a,b,NaN", "not a finite number"),
        ("a,b,-inf", "not a finite number"),
        ("a,b,1e101", "over 1e+100"),
        ("a,b,lots", '"lots" is not a number'),
        (",b,1", "source is empty"),
        ("a, ,1", "target is empty"),
        ("a,b", "2 fields, not 3"),
        ("a,b,1,234.5", "4 fields, not 3"),
        ('a,"b,1', "quote is not closed"),
        ("a,b\0,1", "binary"),
        pytest.param("a" * 1025 + ",b,1", "longer than 1024 bytes", id="long name"),
        pytest.param("a" * 7_000_000, "longer than 4 MB", id="long line"),
    ],
)
def test_a_bad_row_is_refused_alone_with_its_line(read, row, reason):
    result = read(CLEAN.replace("007,NA", f"{row}\n007,NA"))
    assert result.rows == ROWS
    [(place, given)] = result.rejects
    assert place == "line 3" and reason in given


def test_strict_stops_at_the_first_reject(read):
    with pytest.raises(InputError, match='line 5: the weight "x" is not a number'):
        read(CLEAN + "a,b,x\nc,d,y\n", strict=True)


@pytest.mark.parametrize(
    ("text", "decimal", "weight"),
    [
        ("from;to;amount\na;b;1.234\n", "comma", 1234),
        ('from,to,amount\na,b,"1,234"\n', "point", 1234),
    ],
)
def test_an_ambiguous_number_names_the_setting_that_settles_it(read, text, decimal, weight):
    with pytest.raises(InputError, match=r"line 2: .* could be 1.234 or 1234.*input.decimal"):
        read(text)
    assert read(text, decimal=decimal).rows == [("a", "b", weight)]


def test_one_telling_number_settles_the_others(read):
    assert [row[2] for row in read("from;to;amount\na;b;1.234\nb;c;0,5\n").rows] == [1234, 0.5]


def test_an_ambiguous_date_is_settled_by_the_option_or_by_another_date(read):
    text, march_4, april_3 = "from,to,date\na,b,03/04/2024\n", 1709510400, 1712102400
    with pytest.raises(
        InputError, match='line 2: "03/04/2024" could be March or April; set --date'
    ):
        read(text)
    assert read(text, date_order="mdy").times == [march_4]
    assert read(text + "b,c,25/04/2024\n").times[0] == april_3


def test_a_date_and_a_time_of_day_are_joined(read):
    assert read("Date,Time,From,To\n02.01.1970,01:00:30,a,b\n").times == [86400 + 3630]


def test_another_code_page_is_refused_until_it_is_named(read):
    text = ("from,to\n" + "Иванов,Петров").encode("cp1251")
    with pytest.raises(InputError, match=r"input\.encoding"):
        read(text)
    assert read(text, encoding="cp1251").rows == [("Иванов", "Петров", 1)]


def test_only_hex_addresses_lose_their_letter_case(read):
    hex_address, base58 = "0x" + "aB" * 20, "1BoatSLRHtKNngkdXEeobR76b53LETtpyT"
    assert read(f"{hex_address},{base58}\n").rows == [(hex_address.lower(), base58, 1)]


def test_a_name_may_start_with_a_hash_under_a_header(read):
    assert read("from,to\n#12,#13\n# so, then\n").rows == [("#12", "#13", 1)]


def test_an_empty_weight_is_1_but_an_empty_amount_is_refused(read):
    result = read("from,to,weight\na,b,2\nb,c,\n")
    assert result.rows[1] == ("b", "c", 1) and "empty weight counts as 1" in result.notes
    result = read("from,to,amount\na,b,2\nb,c,\n")
    assert result.rejects == [("line 3", 'the amount in "amount" is empty')]


@pytest.mark.parametrize("quoted", [False, True])
def test_rows_and_line_numbers_survive_any_cut_into_blocks(read, block_bytes, quoted):
    rng, text = random.Random(1), io.StringIO()
    names = ["a", "b c", "é", *(['say "x"', "x,y", "two\nlines"] * quoted)]
    rows = [(*rng.sample(names, 2), rng.choice([1.5, 2.0, 3.0, math.nan])) for _ in range(300)]
    writer, bad_lines = csv.writer(text, lineterminator="\n"), []
    for row in [("from", "to", "amount"), *rows]:
        bad_lines += [f"line {text.getvalue().count(chr(10)) + 1}"] * (row[2] != row[2])
        writer.writerow(row)
    for size in (97, 256, 1 << 20):
        block_bytes(size)
        result = read(text.getvalue())
        assert result.rows == [row for row in rows if not math.isnan(row[2])]
        assert [place for place, _ in result.rejects] == bad_lines


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a,b,c\na,0,2,0\nb,0,0,1.5\nc,4,,0\n", "abc"),
        ("a\tb\tc\na\t0\t2\t0\nb\t0\t0\t1.5\nc\t4\t0\t0\n", "abc"),
        ("a;b;c\n0;2;0\n0;0;1,5\n4;0;0\n", "abc"),
        ("0 2 0\n0 0 1.5\n4 0.000e+00 0", "012"),
    ],
)
def test_a_matrix_gives_an_edge_for_each_cell_that_is_not_zero(read, text, names):
    a, b, c = names
    assert read(text).rows == [(a, b, 2), (b, c, 1.5), (c, a, 4)]


def test_a_square_edge_list_is_no_matrix_unless_that_is_noted(read):
    text = "1,2,5\n2,3,6\n3,1,7\n"
    assert read(text).rows == [("1", "2", 5), ("2", "3", 6), ("3", "1", 7)]
    assert len(read(text, format="matrix").rows) == 9


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("source,target\n", "no transactions or edges"),
        ("1BoatSLRHtKNngkdXEeobR76b53LETtpyT\n1A1zP1eP5QGefi2DMPTfTL5SLmv7DivfNa\n", "watchlist"),
        ("node,group\n1,a\n2,b\n", "no source and target"),
        ("".join(f"{n},+1\n" for n in range(20)), "labels"),
        ("".join("7 " * (3 + n) + "\n" for n in range(9)), "communities"),
        ("title: Tags\ntags:\n- address: a\n", "YAML"),
        ("<!DOCTYPE html><html>Not found</html>", "web page"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\x89PNG\r\n\0\0\0\xff\xfe\n\0\0\0\1\n", "no format that streamd reads"),
    ],
)
def test_a_file_that_holds_no_graph_is_told_for_what_it_is(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
