import json
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbg
from jaxbg import InputError, Members, Unpaced
from jaxbg.sweep import results as writing

MEMBERS = Members.table({"A": [*np.linspace(0, 2, 39), -1], "B": 0.5})


def run(model, out, protocol=Unpaced(0.4), members=MEMBERS, **options):  # noqa: B008
    """The results, and how many members were done at each report."""
    done = []
    options = {"solver": "rodas4", "chunk": 8, "progress": lambda count, _: done.append(count), **options}
    with jaxbg.sweep(model, protocol, members, out=out, **options) as results:
        return results.load(), done


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def whole(pair):
    return run(pair, None)[0]


def test_the_files_hold_the_results_and_what_made_them(pair, whole, tmp_path):
    results, _ = run(pair, tmp_path)
    xr.testing.assert_identical(results, whole)
    table = pd.read_csv(tmp_path / "sweep.csv")
    np.testing.assert_allclose(table["final:A"], whole["final:A"], rtol=1e-14)
    assert table["status"].tolist() == 39 * ["ok"] + ["failed"] and "A is -1" in table["reason"][39]
    made_by = json.loads(results.attrs["provenance"])
    assert made_by["versions"]["jaxbg"] == jaxbg.__version__ and made_by["values"]["A"] == 1
    assert made_by["protocol"]["duration"] == 0.4 and results.attrs["format_version"] == 1


def test_more_members_than_are_written_at_once(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_BLOCK", 16)
    results, _ = run(pair, tmp_path, chunk=3)
    xr.testing.assert_identical(results, run(pair, None)[0])
    assert pd.read_csv(tmp_path / "sweep.csv")["member"].tolist() == [*range(40)]


KILLED = """
import os, pickle, signal, sys, jaxbg
model, members, out = pickle.load(sys.stdin.buffer)
def progress(done, total):
    if done >= 16:
        os.kill(os.getpid(), signal.SIGKILL)
jaxbg.sweep(model, jaxbg.Unpaced(0.4), members, out=out, solver="rodas4", chunk=8, progress=progress)
"""


def test_a_killed_sweep_resumes_with_any_chunk_and_ends_the_same(pair, whole, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED], input=pickle.dumps((pair, MEMBERS, tmp_path)))
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(InputError, match="has not finished"):
        jaxbg.load_sweep(tmp_path)
    (tmp_path / "chunks" / ".partial-0.npz").write_text("half")
    results, done = run(pair, tmp_path, chunk=5, workers=1)
    assert done == [16, 24, 32, 40] and not list(tmp_path.rglob(".partial-*"))
    xr.testing.assert_identical(results, whole)


@pytest.mark.parametrize(("room", "after", "file"), [(200, 0, "npz"), (200, 16, "npz"), (6000, 40, "sweep.nc")])
def test_a_full_disk_loses_nothing(pair, whole, tmp_path, room, after, file):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(done, _):
        if done >= after:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    try:
        with pytest.raises(InputError, match=f"Cannot write .*{file}"):
            run(pair, tmp_path, progress=fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "sweep.nc").exists() and not list(tmp_path.rglob(".partial-*"))
    results, done = run(pair, tmp_path)
    assert done[0] == after
    xr.testing.assert_identical(results, whole)


def test_damaged_and_misplaced_chunks_are_run_again(pair, whole, tmp_path):
    run(pair, tmp_path)
    first, second, third, fourth, _ = sorted((tmp_path / "chunks").iterdir())
    first.write_bytes(first.read_bytes()[:300])
    second.write_bytes(b"")
    third.write_bytes(fourth.read_bytes())
    results, done = run(pair, tmp_path)
    assert done[0] == 16
    xr.testing.assert_identical(results, whole)


def test_a_different_sweep_is_refused_and_nothing_changes(pair, tmp_path):
    run(pair, tmp_path)
    before = contents(tmp_path)
    for model, options, message in (
        (pair.set(A=2), {}, "A is 1.0 there and 2.0 here"),
        (pair.with_chemostats("B"), {}, "model: equations"),
        (pair, {"protocol": Unpaced(0.5)}, "duration is 0.4 there and 0.5 here"),
        (pair, {"members": {"A": MEMBERS.values[::-1, 0], "B": 0.5}}, "members: values"),
        (pair, {"steady": True}, "protocol"),
        (pair, {"solver": "kvaerno3"}, "solver"),
        (pair, {"rtol": 1.234e-5}, "rtol"),
    ):
        with pytest.raises(InputError, match=f"holds a different sweep.*{message}"):
            run(model, tmp_path, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer jaxbg"),
        ({"format": "other"}, "not written by a jaxbg sweep"),
        ({"chunk": None}, "missing"),
        ({"versions": {"jaxbg": "0.0.1"}}, "begun with jaxbg 0.0.1"),
    ],
)
def test_a_folder_from_elsewhere_is_not_resumed(pair, tmp_path, change, message):
    run(pair, tmp_path)
    min((tmp_path / "chunks").iterdir()).unlink()
    manifest = tmp_path / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(InputError, match=message):
        run(pair, tmp_path)


def test_a_users_file_is_never_overwritten(pair, tmp_path):
    (tmp_path / "sweep.csv").write_text("A\n1\n")
    with pytest.raises(InputError, match="would overwrite"):
        run(pair, tmp_path, members=tmp_path / "sweep.csv")
    assert (tmp_path / "sweep.csv").read_text() == "A\n1\n"


def test_two_sweeps_cannot_share_a_folder(pair, tmp_path):
    with pytest.raises(InputError, match="Another sweep is running"):
        run(pair, tmp_path, progress=lambda *_: run(pair, tmp_path))
