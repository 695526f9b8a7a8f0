"""Bad input gets status 2, and one line that names the key and the cure."""

import re

import pytest

import yuragi
from yuragi.cli import execute

RASHBA = (
    'model={orbitals=["A:up","A:down"], electrons=1, hoppings=['
    '{R=[1], between=["A:up","A:up"], t=-1}, {R=[1], between=["A:down","A:down"], t=-1},'
    '{R=[1], between=["A:up","A:down"], t=0.2}, {R=[1], between=["A:down","A:up"], t=-0.2}]}'
)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("temperature=100", 'temperature: 100 needs a unit. Write "100 K"'),
        ("temperature=-5 K", "temperature: this should be greater than 0"),
        ("temperature=5 MeV", "M is mega"),
        ("temperature=1e-9 K", "below 1e-7 of the spectral range"),
        ("flex.hartre_fock=none", "flex: unknown key `hartre_fock`. Did you mean `hartree_fock`"),
        ("flex.second_order=exakt", "flex.second_order: .* Did you mean `exact`"),
        ("flex.tolerance=1", "flex: tolerance must lie"),
        ("task=band", "task: .* Did you mean `bands`"),
        ("mesh=[4096, 4096, 4096]", "mesh: .* of memory"),
        ("mesh=[8, 0]", "mesh: .* positive whole numbers"),
        ("mesh=[8.5, 8]", "mesh: .* positive whole numbers"),
        ("model.electrons=2", "model.electrons: .* impossible filling"),
        ("model.electrons=nan", "model.electrons: .* finite"),
        ("model.hoppings.0.t=inf", r"model.hoppings\[0\].t: .* not a finite"),
        ("model.hoppings.0.between.0=A:p", r"hoppings\[0\]: the model has no orbital `A:p`"),
        ("model.hoppings.7.t=1", "does not exist"),
        ("model.wannier90=x", "model: give one of"),
        ("model={wannier90='absent', electrons=1}", "no absent_hr.dat"),
        ("interaction.U=true", "interaction.U: True is not a number"),
        ("interaction.Uprime=1", "Did you mean `U_prime`"),
        ("interaction.Cu.U=1", "no orbital of the model belongs to `Cu`"),
        ("structure.cell.2=[1, 1, 0]", "structure: the cell has no volume"),
        ("structure=3", "structure: this should be a table"),
        ("method=rpa", "RPA cannot treat an ordered state: the Stoner factor is 1"),
        (RASHBA, "spin-orbit"),
    ],
)
def test_refusal(job_file, capsys, assignment, message):
    assert execute(["run", "job.toml", "--set", assignment]) == 2
    error = capsys.readouterr().err
    assert re.fullmatch(rf"error: job.toml: .*{message}.*\n", error), error
    assert not job_file.with_suffix(".out").exists()


def test_broken_toml_and_missing_files(job_file, capsys):
    job_file.write_text("task = bands\n")
    assert [execute(["check", name]) for name in ("job.toml", "absent.toml", ".")] == [2, 2, 2]
    assert "line 1" in capsys.readouterr().err
    assert execute(["run", "job.toml", "--no-such-flag"]) == execute(["report", "."]) == 2


@pytest.mark.parametrize(
    "header", ['<PP_HEADER element="Al" z_valence="3"/>', "<PP_HEADER>\n Al  Element\n 3.0 Z valence"]
)
def test_a_pseudopotential_of_another_element(stand_in, tmp_path, header):
    (tmp_path / "Si.pbe.UPF").write_text(header)
    crystal = {"cell": [[3, 0, 0], [0, 3, 0], [0, 0, 3]], "sites": [{"element": "Si", "position": [0, 0, 0]}]}
    with pytest.raises(yuragi.InputError, match=r"Si\.pbe\.UPF: by its header this file is for Al"):
        yuragi.run({"task": "ground-state", "structure": crystal})
