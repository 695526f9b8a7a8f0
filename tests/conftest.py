import os
import sys
import tomllib

import pytest
from hypothesis import settings
from materials import SQUARE_JOB

from yuragi.first_principles import runs

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture
def job():
    return tomllib.loads(SQUARE_JOB)


@pytest.fixture
def job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(SQUARE_JOB)
    return tmp_path / "job.toml"


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Makes programs that run the given Python, and a folder of UPF headers."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("ESPRESSO_PSEUDO", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for element in "Si", "Ni", "O", "Cu", "Au", "Zn", "Mn", "Ba", "Hg", "Fe", "Pt":
        header = f'<PP_HEADER z_valence="4.0" wfc_cutoff="20"/><PP_CHI.1 l="{2 * (element != "Si")}"/>'
        (tmp_path / f"{element}.pbe.UPF").write_text(header)
        (tmp_path / f"{element}.rel.UPF").write_text(header + '<PP_HEADER has_so="true"/>')
        (tmp_path / f"{element}.in").write_text("'X'\n'x'\n-1\n1\n1e-6 2.4 40 500 : the mesh\n")
    monkeypatch.setenv("ELK_SPECIES_PATH", str(tmp_path))

    def make(code):
        for name in *runs.PACKAGES, "elk-lapw":
            (tmp_path / name).write_text(f"#!{sys.executable}\n{code}\n")
            (tmp_path / name).chmod(0o755)

    make("")
    return make
