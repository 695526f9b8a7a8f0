import re
import runpy
import shlex
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from pydantic import TypeAdapter, ValidationError
from silicon import write_pseudopotential

import yuragi
from yuragi import api
from yuragi.catalogue import TASKS
from yuragi.cli import execute
from yuragi.jobs.cluster_table import ClusterTable
from yuragi.jobs.job_file import schema_of
from yuragi.jobs.sweep import parse_axes

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}
BLOCK = re.compile(r"(?ms)^```(sh|python|toml)\n(.*?)^```")


def test_the_generated_pages_are_current_and_every_key_is_explained():
    generated = {
        f"docs/{name}": page() for name, page in runpy.run_path(ROOT / "docs/generate.py")["GENERATED"].items()
    }
    assert generated == {name: PAGES[name] for name in generated}, "run `make manual`"
    code = re.findall(r"(?s)```.*?```|`[^`]*`", "".join(text for name, text in PAGES.items() if name not in generated))
    keys = set(re.findall(r"(?m)^\| `(\w+)`", generated["docs/keys.md"]))
    assert keys - set(re.findall(r"\w+", " ".join(code))) == set()


def test_the_citation_has_this_version():
    assert f"\nversion: {yuragi.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def fits_some_task(name, table):
    if name in ("sweep", "cluster"):
        return parse_axes(table) if name == "sweep" else ClusterTable(**table)
    for field in filter(None, (schema_of(task).model_fields.get(name) for task in TASKS)):
        with suppress(ValidationError):
            return TypeAdapter(field.annotation).validate_python(table)
    return None


@pytest.mark.manual
@pytest.mark.parametrize("name", sorted(name for name, text in PAGES.items() if BLOCK.search(text)))
def test_the_code_of_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    write_pseudopotential(tmp_path)
    text, names = PAGES[name], {}
    for block in BLOCK.finditer(text):
        kind, code = block.groups()
        if kind == "python":
            exec(code, names)
        elif kind == "sh":  # `make` and `pip` are run by .ci/run itself
            for words in (shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("yuragi")):
                assert execute(words[1:]) == 0
        elif saved := re.search(r"Save this as `([^`]+)`.*\n\n$", text[: block.start()]):
            Path(saved[1]).write_text(code, "utf-8")
        elif {"task", "step"} & (job := tomllib.loads(code)).keys():
            assert api.prepare(job)[0].describe()
        else:
            assert all(fits_some_task(*item) for item in job.items())
