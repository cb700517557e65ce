import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.damage import damaged

CLEAN = ",a,b,c\na,0,5,0\nb,1200,0,2\nc,0,3,0\n"
BARE = "0,5,0\n1200,0,2\n0,3,0\n"
FLOWS = [("a", "b", 5), ("b", "a", 1200), ("b", "c", 2), ("c", "b", 3)]
FORMS = {
    "clean": CLEAN,
    "with a corner": "src\\dst" + CLEAN,
    "with no corner": CLEAN[1:],
    "lined up": CLEAN.replace(",", "     "),
    "resaved": "Flows;;;\n;;;\n" + CLEAN.replace(",", ";").replace("1200", "1.200,0"),
    "empty cells": CLEAN.replace("a,0", "a,-").replace(",0", ","),
    "totals": ",a,b,c,Total\na,0,5,0,5\nb,1200,0,2,1202\nc,0,3,0,3\nTotal,1200,8,2,1210\n",
    "remarks": ",a,b,c,Remarks\na,0,5,0,\nb,1200,0,2,busy\nc,0,3,0,\n",
    "rows in another order and case": ",a,b,c\nC,0,3,0\nA,0,5,0\nB,1200,0,2\n",
    "names on the right": "a,b,c,\n0,5,0,a\n1200,0,2,b\n0,3,0,c\n",
    "names above only": "a,b,c\n" + BARE,
    "names beside only": CLEAN.partition("\n")[2],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_reads_the_same_however_it_is_labelled(read, rows, form):
    trace = read(FORMS[form])
    assert (trace.format, sorted(row[1:] for row in rows(trace))) == ("matrix", FLOWS)
    assert (trace.records, trace.endpoints, trace.warnings) == (4, ["a", "b", "c"], [])


@given(st.integers(2, 7), st.integers(0, 99), st.sampled_from(",;\t "), st.sampled_from(["", "h", "10.0.0."]))
def test_any_matrix_reads_back(read, rows, size, seed, delimiter, prefix):
    cells = np.random.default_rng(seed).integers(1, 2000, (size, size)) * (1 - np.eye(size, dtype=int))
    names = [f"{prefix}{number + 1}" for number in range(size)]
    table = (
        [["", *names], *([name, *row] for name, row in zip(names, cells, strict=True))] if prefix else cells
    )
    trace = read("".join(delimiter.join(map(str, row)) + "\n" for row in table))
    assert rows(trace) == [(None, names[i], names[j], cells[i, j]) for i, j in np.argwhere(cells)]


def test_a_matrix_may_have_more_rows_than_are_looked_at_first(read):
    row = " ".join(["1.000e+00"] * 250) + "\n"
    assert read(row * 250).flows == 250**2
    with pytest.raises(ValueError, match="250 columns must have as many rows, and this has 249"):
        read(row * 249)


def test_names_such_as_a_header_has_or_numbers_do_not_hide_a_matrix(read):
    assert read(",client,server\nclient,0,5\nserver,7,0\n").flows == 12
    assert read(",0,1\n0,0,5\n1,7,0\n").endpoints == ["0", "1"]


def test_a_pivot_table_may_lack_rows_or_columns(read):
    trace = read("src,h2,h3\nh1,5,1\nh2,,2\n")
    assert trace.flows == 8 and "not square" in trace.warnings[0]


def test_a_cell_that_is_no_number_is_counted(read):
    trace = read(CLEAN.replace("1200", "#DIV/0!"))
    assert (trace.flows, [lost.where for lost in trace.skipped.values()]) == (10, ["line 3"])


def test_a_square_list_of_pairs_is_asked_about(read):
    text = "1,2,5\n2,3,4\n3,1,9\n"
    with pytest.raises(ValueError, match="--format matrix or --format csv"):
        read(text)
    assert (read(text, format="matrix").flows, read(text, format="csv").flows) == (30, 18)
    assert read("src,dst,weight\n" + text).flows == 18


@pytest.mark.filterwarnings("error")
@given(damaged(*(text.encode() for text in (*FORMS.values(), BARE))), st.sampled_from([None, "matrix"]))
def test_a_damaged_matrix_is_read_or_refused_with_the_name_of_the_file(read, data, format):
    try:
        trace = read(data, format=format)
    except ValueError as error:
        assert "input: " in str(error)
    else:
        assert 0 <= trace.flows < np.inf
