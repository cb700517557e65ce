import math
import pickle
import subprocess
import sys

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lazyctrl.grouping import Matrix, group
from support.algorithms.matrices import matrices


def test_pairs_sum_both_directions_and_ignore_self_pairs():
    matrix = Matrix.from_pairs({("a", "b"): 3, ("b", "a"): 1, ("c", "c"): 9}, names=["z", "b"])
    assert matrix.names == ("z", "b", "a", "c")
    assert list(matrix.pairs()) == [("b", "a", 4.0)]
    assert matrix.total == 4


@pytest.mark.parametrize("kind", [networkx.DiGraph, networkx.MultiGraph, networkx.MultiDiGraph])
def test_a_graphs_opposite_and_parallel_edges_add_up(kind):
    graph = kind([(1, 2, {"weight": 2.5}), (2, 1), (2, 3)])
    graph.add_node("idle")
    assert Matrix.from_graph(graph) == Matrix.from_pairs(
        {("1", "2"): 3.5, ("2", "3"): 1}, ["1", "2", "3", "idle"]
    )


@pytest.mark.parametrize("kind", [list, np.array, sparse.csr_array, sparse.coo_matrix, sparse.dok_array])
def test_arrays_of_any_kind_are_read_alike(kind):
    one_way, symmetric = [[7, 2, 0], [1, 0, 0], [0, 5, 0]], [[0, 3, 0], [3, 0, 5], [0, 5, 0]]
    for array in (one_way, symmetric):
        assert list(Matrix.from_array(kind(array)).pairs()) == [("0", "1", 3), ("1", "2", 5)]
        assert group(kind(array), 2).groups == (("0",), ("1", "2"))


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf, 10**400, "many", None])
def test_a_weight_that_is_not_an_amount_is_refused(weight):
    with pytest.raises(ValueError, match="traffic weights must be"):
        Matrix.from_pairs({("a", "b"): weight})


def test_wrong_shapes_and_clashing_names_are_refused():
    with pytest.raises(ValueError, match="must be square"):
        Matrix.from_array(np.ones((2, 3)))
    with pytest.raises(ValueError, match="1 names do not fit"):
        Matrix.from_array(np.ones((2, 2)), ["a"])
    with pytest.raises(ValueError, match="two switches are named '1'"):
        Matrix.from_graph(networkx.Graph([(1, "1")]))


def test_busiest_keeps_the_traffic_among_the_heaviest_switches():
    matrix = Matrix.from_pairs({("a", "b"): 1, ("b", "c"): 5, ("c", "d"): 3})
    assert matrix.busiest(3) == Matrix.from_pairs({("b", "c"): 5, ("c", "d"): 3})
    assert matrix.busiest(9) == matrix
    assert matrix.busiest(0).names == ()


@given(matrices())
def test_a_matrix_survives_every_round_trip(matrix):
    assert Matrix.from_pairs({(u, v): weight for u, v, weight in matrix.pairs()}, matrix.names) == matrix
    assert Matrix.from_array(matrix.weights, matrix.names) == matrix
    assert matrix.over(["new", *reversed(matrix.names)]).over(matrix.names) == matrix
    assert pickle.loads(pickle.dumps(matrix)) == matrix


@given(st.dictionaries(st.tuples(st.sampled_from("abcde"), st.sampled_from("abcde")), st.integers(0, 9)))
def test_directions_survive_a_change_of_switches(pairs):
    matrix = Matrix.from_pairs(pairs, directed=True).over("zdcba")
    kept = {(matrix.names[u], matrix.names[v]): n for (u, v), n in matrix.entries().todok().items()}
    assert kept == {(u, v): n for (u, v), n in pairs.items() if n and u != v and "e" not in (u, v)}
    assert matrix == matrix.undirected() == Matrix.from_pairs(pairs).over("zdcba")


def test_graphs_and_arrays_have_directions_if_they_show_them():
    assert Matrix.from_graph(networkx.DiGraph([(1, 2)])).directed
    assert Matrix.from_array([[0, 2], [1, 0]]).sent.tolist() == [2, 1]
    assert not Matrix.from_graph(networkx.Graph([(1, 2)])).directed
    assert not Matrix.from_array([[0, 2], [2, 0]]).directed


def test_importing_the_package_loads_neither_networkx_nor_metis():
    script = "import sys, lazyctrl.grouping; print({'networkx', 'pymetis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
