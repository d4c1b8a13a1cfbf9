import csv
import io

import numpy as np
import pyarrow as pa
import pytest

from connectors.spreadsheet import write_csv

FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1", '=HYPERLINK("x","y")', "-1\n"]
HARMLESS = ["007", "-1", "a=b", "a,b", 'say "x"', "two\nlines", "a;=1", "é", "#1"]


def written(columns):
    stream = io.StringIO(newline="")
    write_csv(stream, columns)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("column", [list, pa.array, np.array])
def test_formulas_stay_text_and_other_names_are_unchanged(column):
    rows = written({"=node": column(FORMULAS + HARMLESS)})
    assert [row[0] for row in rows] == [f"'{text}" for text in ["=node", *FORMULAS]] + HARMLESS


def test_numbers_keep_their_sign_and_every_digit():
    weights = np.array([-1e-9, 0.1 + 0.2, 1e22])
    _, *rows = written(
        {"weight": weights, "count": np.array([-1, 2, 3]), "mixed": [-1e-9, None, 3]}
    )
    assert [float(row[0]) for row in rows] == weights.tolist()
    assert [row[1:] for row in rows] == [["-1", "-1e-09"], ["2", ""], ["3", "3"]]


def test_an_empty_table_is_its_header():
    assert written({"a": [], "b": np.empty(0)}) == [["a", "b"]]


def test_floats_are_written_as_python_writes_them():
    random = np.random.default_rng(0)
    values = random.choice([-1, 1], 5000) * 10 ** random.uniform(-12, 20, 5000)
    values = np.concatenate([values, values.round(), [0.0, -0.0, 1e-4, 1e9, np.inf, np.nan]])
    write_csv(stream := io.StringIO(), {"x": values})
    assert stream.getvalue().split() == ["x", *map(repr, values.tolist())]
