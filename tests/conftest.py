import tomllib

import pytest
from hypothesis import settings
from materials import SQUARE_JOB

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
