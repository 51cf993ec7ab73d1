import gzip
import json
import os

import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax._cli.main import main

BIQ_MAC = "3 4\n1 1 -5\n1 2 2\n2 3 -1.5\n3 3 1\n"
QBSOLV = "c a comment\np qubo 0 3 2 2\n0 0 -5\n2 2 1\nc couplers\n0 1 4\n1 2 -3\n"
POINTS = np.arange(8)[:, None] >> np.arange(3) & 1
VALUES = [x @ np.array([[-5, 2, 0], [2, 0, -1.5], [0, -1.5, 1]]) @ x for x in POINTS]
SAVED_AS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(" ", "\t").encode("utf-16"),
    "spreadsheet": lambda text: text.replace(" ", ",").upper().encode(),
    "gzip": lambda text: gzip.compress(f"\n{text}\n\n".encode()),
    "gzip in two members": lambda text: gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode()),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("text", [BIQ_MAC, BIQ_MAC.replace("3 4", "3 5") + "2 1 2\n", QBSOLV])
def test_each_format_reads_as_its_matrix(text, save, tmp_path):
    (tmp_path / "model").write_bytes(save(text))
    assert list(map(gsa.QUBO.read(tmp_path / "model"), POINTS)) == VALUES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("10\n50 111\n1 4 -39\n", "line 1.*Biq Mac's.*qbsolv's"),
        (BIQ_MAC.replace("3 4", "3 5") + "2 1 7\n", "line 6: line 3 gave"),
        (QBSOLV.replace("1 2 -3\n", ""), "promises 4 entries, but there are 3"),
        (QBSOLV.replace("1 2 -3", "1 3 -3"), "line 7: a variable must be a whole number from 0 to 2"),
    ],
)
def test_a_damaged_file_is_refused_by_its_line(text, words, tmp_path):
    (tmp_path / "model").write_text(text)
    with pytest.raises(ValueError, match=words):
        gsa.QUBO.read(tmp_path / "model")


def test_a_gzipped_file_is_refused_wherever_it_is_cut_short(tmp_path):
    whole = gzip.compress(b"3 2\n1 2 1\n2 3 12345\n")
    for length in range(2, len(whole)):
        (tmp_path / "model").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged gzip"):
            gsa.QUBO.read(tmp_path / "model")


def test_a_file_with_a_diagonal_is_never_silently_a_graph(tmp_path, capsys):
    path = tmp_path / "model.txt"
    path.write_text(BIQ_MAC)
    with pytest.warns(UserWarning, match="QUBO.read"):
        gsa.MaxCut.read(path)
    assert main(["minimize", str(path), "--no-cache"]) == 2
    assert "--format qubo" in capsys.readouterr().err
    assert main(["minimize", str(path), "--no-cache", "--format", "qubo", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == min(VALUES)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "optimum"), [("bqp50-1.sparse", -2098), ("bqp250-1.sparse", -45607)])
def test_biq_macs_files_reach_their_optima(name, optimum, data):
    assert gsa.minimize(gsa.QUBO.read(data / "qubo" / name)).fun == optimum


def test_the_command_reads_a_model_from_a_pipe(capsys):
    reading, writing = os.pipe()
    with open(writing, "w") as pipe:
        pipe.write(QBSOLV)
    with open(reading):
        assert main(["minimize", f"/dev/fd/{reading}", "--no-cache", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == min(VALUES)
