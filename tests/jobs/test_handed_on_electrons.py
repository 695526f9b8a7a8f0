"""`result` in [model] and [interaction]: a chain gives the numbers of the same jobs run by hand."""

from dataclasses import replace

import numpy as np
import pytest
from materials import CRYSTALS, square, symmetric_model

import yuragi
from yuragi.formats.wannier90 import read_wannier90, write_wannier90
from yuragi.models import (
    Bond,
    ElectronLattice,
    Hopping,
    Interaction,
    Products,
    Shell,
    SlaterKoster,
    Structure,
    from_hoppings,
    kanamori,
    site_potentials,
)
from yuragi.tables.model import ModelTable
from yuragi.tables.sources import Sources, Supply

BANDS = {"task": "bands", "mesh": [8, 8], "temperature": "0.2 eV", "kpoints": [[0.1, 0.3]]}
PAIRING = {"task": "superconductivity", "method": "rpa", "mesh": [8, 8], "temperature": "0.3 eV", "gap": {"count": 1}}


def chained(first, second):
    return yuragi.run({"step": [{"name": "first"} | first, {"name": "second"} | second]}).summary["steps"]["second"]


@pytest.fixture(params=["with a lattice", "with none"])
def noisy_files(request, tmp_path):
    """The seedname of a square lattice whose two nearest hoppings differ by 2 meV."""
    noise = np.full((1, 1, 1), 4e-3)
    write_wannier90(square(0.2).with_terms(np.array([[1, 0, 0]]), noise), tmp_path / "noisy")
    if request.param == "with none":
        (tmp_path / "noisy.win").unlink()
        (tmp_path / "noisy_centres.xyz").unlink()
    return str(tmp_path / "noisy")


def test_a_small_anisotropy_that_was_typed_survives_a_chain(job):
    rows = [{"R": [1, 0], "between": ["A:s", "A:s"], "t": -1.0}, {"R": [0, 1], "between": ["A:s", "A:s"], "t": -1.002}]
    tables = {"structure": job["structure"], "model": job["model"] | {"expand": False, "hoppings": rows}}
    second = PAIRING | {"interaction": {"U": 1.0}}
    by_hand = yuragi.run(second | tables).summary
    in_chain = chained(BANDS | tables, second | {"model": {"result": "first"}})
    assert in_chain["model"]["point_group"] == "D2h"
    assert in_chain == by_hand


def test_a_noisy_wannier_model_keeps_its_symmetry_in_a_chain_and_in_a_folder(noisy_files, tmp_path):
    read = {"wannier90": noisy_files, "orbitals": ["A:s"], "electrons": 0.85}
    on_top = {"electrons": 0.9, "changes": {"r": 0.3}}
    second = PAIRING | {"interaction": {"U": 1.0}}
    by_hand = yuragi.run(second | {"model": read | on_top}).summary
    yuragi.run(BANDS | {"model": read}, tmp_path / "out", report=False)
    for summary in (
        chained(BANDS | {"model": read}, second | {"model": {"result": "first"} | on_top}),
        yuragi.run(second | {"model": {"result": str(tmp_path / "out")} | on_top}).summary,
    ):
        assert summary["model"]["point_group"] == by_hand["model"]["point_group"] == "D4h"
        assert summary["singlet"]["eigenvalue"] == pytest.approx(by_hand["singlet"]["eigenvalue"], rel=1e-9)


def test_a_noisy_model_from_python_is_warned_of_until_its_tolerance_is_given(noisy_files):
    job = BANDS | {"model": read_wannier90(noisy_files)}
    assert "raise symmetry.tolerance" in " ".join(yuragi.run(job).warnings)
    assert yuragi.run(job | {"symmetry": {"tolerance": "5 meV"}}).summary["model"]["point_group"] == "D4h"


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"model.orbitals": ["A:s"]}, "but no `orbitals`"),
        ({"model.hoppings": []}, "Move them to `changes.hoppings`"),
        ({"model.spinors": False}, "but no `spinors`"),
        ({"model.electrons": 2.5}, "model.electrons: .* impossible filling"),
        ({"structure": {"result": square().structure, "strain": {"a": 0.01}}}, "not the structure of model.result"),
        ({"interaction.J": 0}, "takes no `J`"),
        ({"interaction": {}}, "give one of `U`, `result`"),
        ({"interaction": Interaction((Shell((1,), np.ones((1, 1, 1, 1))),))}, "acts on orbital 1"),
    ],
)
def test_what_a_finished_model_cannot_take_is_refused(changes, refusal):
    job = PAIRING | {"structure": square().structure, "model": square(), "interaction": kanamori(square(), 1.0)}
    with pytest.raises(yuragi.InputError, match=refusal):
        yuragi.run(job, changes=changes)


def test_an_interaction_from_python_acts_as_its_keys_do():
    job = PAIRING | {"model": square()}
    by_keys = yuragi.run(job | {"interaction": {"U": 1.0}}).summary
    assert yuragi.run(job | {"interaction": kanamori(square(), 1.0)}).summary == by_keys


def test_an_interaction_fits_only_the_orbitals_that_it_was_made_for():
    one_site, three_sites = symmetric_model("t2g layer"), symmetric_model("d-p layer")
    interaction = kanamori(one_site, 2.0, 0.2)
    interaction.require_fit(one_site, one_site)
    with pytest.raises(yuragi.InputError, match="not on one site"):
        interaction.require_fit(three_sites)
    with pytest.raises(yuragi.InputError, match="is among A:dxz, A:dyz, A:dxy, but the model has A:s"):
        interaction.require_fit(symmetric_model("s-p layer"), one_site)
    with pytest.raises(yuragi.InputError, match="twice"):
        replace(interaction, shells=2 * interaction.shells).require_fit(one_site)


def test_a_result_with_a_coupling_keeps_it_under_another_filling():
    structure = CRYSTALS["honeycomb"][0]
    rigid = from_hoppings(structure, ["C:s"], [], electrons=2.0)
    bonds = SlaterKoster.of(structure, rigid.orbitals, [Bond(("C", "C"), 3**0.5, [-1.0], decay=1.0)])
    lattice = ElectronLattice.from_bonds(rigid, bonds)
    supplies = {
        "coupled": Supply("1", Products(electrons=lattice.hamiltonian, coupling=lattice).to_trees()),
        "rigid": Supply("2", Products(electrons=lattice.hamiltonian).to_trees()),
    }
    taken = ModelTable(result="coupled", electrons=1.5).lattice(Sources(supplies=supplies), None)
    assert taken.hamiltonian.electrons == 1.5
    assert np.array_equal(taken.coupling.terms, lattice.coupling.terms)
    assert ModelTable(result="rigid").lattice(Sources(supplies=supplies), None).coupling is None


def test_a_site_between_atoms_stays_with_the_electrons_and_out_of_the_structure(tmp_path):
    salt = Structure(np.diag([4.0, 4, 4]), [[0, 0, 0], [0.5, 0, 0], [0.25, 0, 0]], ["Na", "Cl", "X"], ["Na", "Cl", "X"])
    write_wannier90(from_hoppings(salt, ["X:s"], [Hopping([1], ["X:s", "X:s"], -1)]), tmp_path / "bond")
    bands = yuragi.run(BANDS | {"model": {"wannier90": str(tmp_path / "bond")}})
    assert Products.from_trees(bands.product_trees).electrons.structure.labels == ("Na", "Cl", "X")

    charges = {"Na": 1, "Cl": -1}
    ions = yuragi.run({"task": "madelung", "structure": bands, "charges": charges})
    atoms = Structure(salt.cell, salt.positions[:2], ["Na", "Cl"])
    assert ions.summary["energy_eV"] == pytest.approx(site_potentials(atoms, charges).energy, rel=1e-12)
    again = yuragi.run(BANDS | {"structure": ions, "model": bands})
    assert again.summary["energies_eV"] == bands.summary["energies_eV"]
