"""Results that earlier versions wrote must open, whole. These folders are never written again."""

import json
import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import yuragi
from yuragi import api
from yuragi.catalogue import TASKS
from yuragi.cli import execute
from yuragi.jobs.job_file import validate
from yuragi.models.products import KINDS
from yuragi.report import page
from yuragi.steps import folder as storage
from yuragi.steps.identity import fingerprint

STORED = {path.name: path for path in sorted(Path(__file__).with_name("stored").iterdir())}
DOCUMENTS = {name: json.loads((path / "result.json").read_text("utf-8")) for name, path in STORED.items()}


def test_every_task_has_one():
    assert set(TASKS) <= set(STORED)


@pytest.mark.parametrize("name", STORED)
def test_it_opens_and_is_drawn_with_labelled_axes(name, tmp_path, monkeypatch):
    result = yuragi.load(STORED[name])
    assert result.summary == DOCUMENTS[name]["results"]
    with h5py.File(STORED[name] / "data.h5") as file:
        assert all(np.shape(result[key]) == file[key].shape for key in result.arrays)
        stored = {key for key, item in file.items() if isinstance(item, h5py.Dataset)}
        assert stored - set(result.arrays) <= {axis for own in result.arrays.values() for axis in own.dimensions}

    def inspected(figure):  # drawing is slow, and is left to the test in a browser
        for axes in (own for own in figure.axes if own.get_label() != "<colorbar>"):
            for axis, shared in (axes.xaxis, axes.get_shared_x_axes()), (axes.yaxis, axes.get_shared_y_axes()):
                is_named = type(axis.get_major_locator()).__name__ == "FixedLocator"
                assert axis.get_label_text() or is_named or len(shared.get_siblings(axes)) > 1, axes.get_title()
        return b""

    monkeypatch.setattr(page, "png", inspected)
    assert execute(["report", str(shutil.copytree(STORED[name], tmp_path / name))]) == 0


@pytest.mark.parametrize("name", [name for name in STORED if not {"sweep", "step"} & DOCUMENTS[name]["job"].keys()])
def test_its_job_is_still_the_same_job(name):
    job = DOCUMENTS[name]["job"]
    assert fingerprint(validate(job).model_dump(mode="json"), []) == fingerprint(job, [])


def test_the_products_of_format_2_give_the_numbers_that_were_stored_with_them():
    whole = yuragi.load(STORED["format-2"])
    assert list(whole.steps) == ["j", "order", "flex", "cdw"] and "jfile" in whole.steps["j"].files
    assert {kind for step in whole.steps.values() for kind in step.product_trees} == set(KINDS)

    def again(name, *tables, **keys):
        source = {"result": STORED["format-2"] / "steps" / name}
        return yuragi.run(keys | dict.fromkeys(tables, source)).summary

    point = yuragi.load(STORED["format-2"] / "steps/order" / whole.steps["order"].summary["points"][0]["folder"])
    order = again("j", "spins", task="magnetic-order", methods=["mean-field"])
    assert order["tc_mean_field_K"] == pytest.approx(point.summary["tc_mean_field_K"])
    flex = again("flex", "model", "interaction", task="superconductivity", temperature="0.3 eV", mesh=[6, 6])
    assert flex["stoner"] == pytest.approx(whole.steps["flex"].summary["stoner"], abs=1e-4)
    keys = {key: whole.steps["cdw"].job[key] for key in ("task", "temperature", "mesh", "q", "mesh_check")}
    assert again("cdw", "structure", "model", "phonons", **keys)["lowest_phonon_meV"] == pytest.approx(
        whole.steps["cdw"].summary["lowest_phonon_meV"]
    )


PROBE = """<script>onload = () => document.title = JSON.stringify({
  broken: [...document.images].filter(own => !own.naturalWidth).length, images: document.images.length,
  fetched: performance.getEntriesByType("resource").length,
  overflow: document.body.scrollWidth > innerWidth})</script>"""


@pytest.mark.manual
@pytest.mark.parametrize("name", STORED)
def test_its_page_in_a_browser_with_no_network(name, tmp_path):
    text = yuragi.load(STORED[name]).report()
    (tmp_path / "page.html").write_text(text + PROBE, "utf-8")
    flags = (
        "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update --dump-dom"
    )
    command = [shutil.which("chromium") or "chromium-browser", *flags.split(), *["--no-sandbox"] * (os.geteuid() == 0)]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=800,600", f"--user-data-dir={tmp_path / 'own'}"]
    shown = subprocess.run([*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=120)
    found = json.loads(re.search("<title>(.*?)</title>", shown.stdout)[1])
    assert found == {"broken": 0, "images": text.count("<img"), "fetched": 0, "overflow": False}


@pytest.mark.parametrize("renames", range(4))
def test_a_kill_while_saving_leaves_the_old_result_or_the_new(renames, tmp_path, monkeypatch):
    old, new = (yuragi.load(STORED[name]) for name in ("madelung", "landau"))
    new.files["note.txt"] = "text"
    old.save(tmp_path / "out", report=False)
    replace, done = Path.replace, []

    def watched(source, target):  # what a kill would leave is the folder as it is at that moment
        if len(done) == renames:
            shutil.copytree(tmp_path / "out", tmp_path / "left")
        done.append(replace(source, target))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched)
        storage.save(new, tmp_path / "out")
    folder = tmp_path / ("left" if renames < len(done) else "out")
    found, expected = yuragi.load(folder), new if renames else old
    assert (found.summary, set(found.arrays)) == (expected.summary, set(expected.arrays))
    expected.save(folder, report=False)
    assert not list(folder.glob(".*.part"))


def places(value, path=()):
    yield from [path] * bool(path)
    for key in value if isinstance(value, dict) else range(min(len(value), 2)) if isinstance(value, list) else ():
        yield from places(value[key], (*path, key))


PLAIN = [own["job"] for own in DOCUMENTS.values() if not own["inputs"]]
JUNK = ["", "x", -1, 0, 10**6, 10**30, 1e300, 1e-300, [], {}, True, [0, 0, 0], [[0, 0, 0]], ["x"], {"x": 1}, "1e300 eV"]


@settings(max_examples=300)
@given(st.sampled_from([(job, path) for job in PLAIN for path in places(job)]), st.sampled_from(JUNK))
def test_any_value_of_any_key_is_taken_or_refused(case, junk):
    job, path = case
    with suppress(yuragi.InputError):
        assert api.prepare(job, {".".join(f'"{part}"' for part in path): junk})[0].describe()
