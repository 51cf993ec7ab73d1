import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gsa_jax as gsa

SEEDED = settings(
    max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
HEADER = "NAME : café\nTYPE : TSP\nDIMENSION : {}\nEDGE_WEIGHT_TYPE : {}\n"
TRIANGLE = HEADER.format(3, "EUC_2D") + "NODE_COORD_SECTION\n1 0 0\n2 3 0\n3 0 4\nEOF\n"
LAYOUTS = {
    "FULL_MATRIX": lambda i, j: True,
    **dict.fromkeys(["UPPER_ROW", "LOWER_COL"], lambda i, j: j > i),
    **dict.fromkeys(["LOWER_ROW", "UPPER_COL"], lambda i, j: j < i),
    **dict.fromkeys(["UPPER_DIAG_ROW", "LOWER_DIAG_COL"], lambda i, j: j >= i),
    **dict.fromkeys(["LOWER_DIAG_ROW", "UPPER_DIAG_COL"], lambda i, j: j <= i),
}


@st.composite
def as_saved(draw, text):
    text = draw(st.sampled_from([str, str.lower, str.upper]))(text)
    text = text.replace(" : ", draw(st.sampled_from([" : ", ": ", ":"])))
    text = text.replace(" ", draw(st.sampled_from([" ", "\t", "   ", "\xa0"])))
    lines = [line for line in text.splitlines() if line.upper() != "EOF" or draw(st.booleans())]
    end = draw(st.sampled_from(["", " ", "\n"])) + draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = draw(st.sampled_from(["", end])) + end.join(lines) + draw(st.sampled_from(["", end]))
    raw = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])))
    return gzip.compress(raw) if draw(st.booleans()) else raw


@SEEDED
@given(st.integers(2, 6), st.sampled_from(list(LAYOUTS)), st.data())
def test_a_matrix_reads_the_same_however_it_is_laid_out_and_saved(tmp_path, size, layout, choices):
    upper = np.triu(np.random.default_rng(size).integers(1, 999, (size, size)), 1)
    matrix = upper + upper.T
    rows = [" ".join(str(matrix[i, j]) for j in range(size) if LAYOUTS[layout](i, j)) for i in range(size)]
    text = HEADER.format(size, "EXPLICIT") + f"EDGE_WEIGHT_FORMAT : {layout}\nEDGE_WEIGHT_SECTION\n"
    (tmp_path / "a.tsp").write_bytes(choices.draw(as_saved(text + "\n".join([*rows, "EOF"]))))
    np.testing.assert_array_equal(gsa.Tour.read(tmp_path / "a.tsp").distances, matrix)


@SEEDED
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(-9, 9))), st.data())
def test_an_edge_list_gives_the_same_cuts_however_it_is_saved(tmp_path, edges, choices):
    text = f"5 {len(edges)}\n" + "".join(f"{i} {j} {weight}\n" for i, j, weight in edges)
    (tmp_path / "g.txt").write_bytes(choices.draw(as_saved(text)))
    sides = choices.draw(st.lists(st.integers(0, 1), min_size=5, max_size=5))
    cut = sum(weight for i, j, weight in edges if sides[i - 1] != sides[j - 1])
    has_loop = any(i == j and weight for i, j, weight in edges)
    with pytest.warns(UserWarning, match="to itself") if has_loop else contextlib.nullcontext():
        assert gsa.MaxCut.read(tmp_path / "g.txt")(sides) == -cut


def test_every_published_tour_measures_its_optimum(data):
    optima = dict(line.split(",") for line in (data / "optima.csv").read_text().split())
    paths = sorted((data / "tsplib").glob("*.opt.tour"))
    assert len(paths) == 11
    for path in paths:
        name = f"tsplib/{path.name.removesuffix('.opt.tour')}.tsp"
        assert gsa.Tour.read(data / name)(gsa.Tour.read_order(path)) == int(optima[name])


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (gsa.Tour.read, TRIANGLE.replace("3 0\n", "3 O\n"), "line 7: 'O' is not a finite number"),
        (gsa.Tour.read, TRIANGLE.replace("3 0 4\n", ""), "line 7: DIMENSION is 3, but .* lists 2"),
        (gsa.Tour.read, TRIANGLE.replace("3 0 4", "2 0 4"), "line 8: city 2 is listed twice"),
        (gsa.Tour.read, TRIANGLE.replace(": 3", ": 10000000000"), "line 3: DIMENSION must be"),
        (gsa.Tour.read, TRIANGLE.replace("EUC_2D", "XRAY1"), "line 4: EDGE_WEIGHT_TYPE"),
        (gsa.Tour.read_order, "TOUR_SECTION\n1\n2\n2\n-1", "line 4: city 2 is visited twice"),
        (gsa.MaxCut.read, "3 2\n1 2 1\n", "line 2: the header promises 2 edges"),
        (gsa.MaxCut.read, "3 1\n1 4 1\n", "line 2: a vertex"),
        (gsa.MaxCut.read, "1000000000000 1\n1 2 1\n", "line 1: the number of vertices"),
        (gsa.MaxCut.read, "\n", "empty"),
    ],
)
def test_a_damaged_file_gets_the_line_and_the_cause(read, text, words, tmp_path):
    (tmp_path / "file").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=words):
        read(tmp_path / "file")
