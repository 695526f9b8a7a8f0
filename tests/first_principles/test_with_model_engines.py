"""The drivers, with an engine whose energy is a formula, so that each answer is known by another route."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from scipy.optimize import minimize

import yuragi
from yuragi.first_principles import Espresso
from yuragi.first_principles.engine import Run
from yuragi.first_principles.spin_orbit import grand_potentials
from yuragi.first_principles.stars import Stars
from yuragi.formats import read_phonons
from yuragi.models import Mesh, Structure
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.units import GPA

CUAU = {
    "cell": np.diag([2.8, 2.8, 3.56]).tolist(),
    "sites": [{"element": "Cu", "position": [0, 0, 0]}, {"element": "Au", "position": [0.5, 0.5, 0.5]}],
}
NIO = {
    "cell": (2.1 - 2.1 * np.eye(3)).tolist(),
    "sites": [{"element": "Ni", "position": [0, 0, 0]}, {"element": "O", "position": [0.5, 0.5, 0.5]}],
}
LEVELS = np.array([[[-1.0, 1.0]]])


def metal(structure):
    atoms = structure.to_ase()
    atoms.calc = EMT()
    return atoms


@pytest.fixture
def alloy(stand_in, monkeypatch):
    def ground_state(self, structure, relax="nothing", **_):
        atoms = metal(structure)
        derivatives = {"forces": atoms.get_forces(), "stress": -atoms.get_stress(voigt=False)}
        return Run(Path(), structure, atoms.get_potential_energy(), 0, 2, np.zeros((1, 3)), LEVELS, **derivatives)

    monkeypatch.setattr(Espresso, "ground_state", ground_state)


def relaxed(**table):
    job = {"task": "ground-state", "densities": False, "structure": CUAU}
    return yuragi.run(job | {"first_principles": {"relax": table | {"stress_tolerance": 0.005}}})


def enthalpy(a, c, pressure):
    crystal = Structure(np.diag([a, a, c]), [[0, 0, 0], [0.5] * 3], ("Cu", "Au"))
    return metal(crystal).get_potential_energy() + pressure * GPA * a * a * c


@pytest.mark.parametrize("method", ["stress", "scan"])
@pytest.mark.parametrize(
    ("table", "cell"),
    [
        ({"pressure": "30 kbar"}, lambda x: x),
        ({"hold": ["ab"]}, lambda x: (2.8, x[1])),
        ({"hold": ["c"]}, lambda x: (x[0], 3.56)),
        ({"hold": ["volume"]}, lambda x: (x[0], 3.56 * (2.8 / x[0]) ** 2)),
    ],
)
def test_stress_and_scans_find_the_least_enthalpy(alloy, method, table, cell):
    pressure = 3 * ("pressure" in table)
    best = minimize(lambda x: enthalpy(*cell(x), pressure), [2.8, 3.6], method="BFGS", tol=1e-6).x
    result = relaxed(method=method, span=0.02, **table)
    summary = result.summary
    assert not result.warnings
    assert (summary["a_A"], summary["c_A"]) == pytest.approx(tuple(cell(best)), abs=4e-3 if method == "scan" else 1e-3)


def test_uniaxial_pressure_and_the_strain_that_it_causes_agree(alloy, tmp_path):
    free, pressed = relaxed().summary, relaxed(pressure={"c": 1.5})
    assert list(pressed.summary["pressure_GPa"].values()) == pytest.approx([0, 0, 1.5], abs=0.005)
    a, c = pressed.summary["a_A"], pressed.summary["c_A"]
    assert (enthalpy(a, c - 1e-4, 0) - enthalpy(a, c + 1e-4, 0)) / (2e-4 * a * a) == pytest.approx(1.5 * GPA, rel=0.01)
    strained = relaxed(strain={"c": c / free["c_A"] - 1}).summary
    assert (strained["a_A"], strained["pressure_GPa"]["c"]) == pytest.approx((a, 1.5), abs=0.01)
    pressed.save(tmp_path / "out")
    assert ase.io.read(tmp_path / "out/relaxed.extxyz").cell[2, 2] == pytest.approx(c)


def test_a_scan_that_misses_its_minimum_is_refused(alloy):
    with pytest.raises(yuragi.InputError, match="Widen it"):
        relaxed(method="scan", pressure=40, span=0.01)


def test_a_scan_that_only_just_holds_its_minimum_says_so(alloy):
    free = relaxed(hold=["ab"]).summary["c_A"] / 3.56 - 1
    assert relaxed(method="scan", hold=["ab"], span=1.1 * abs(free)).warnings == [
        "A scan is lowest at its end, so only the fit shows a minimum. Widen `span`."
    ]


def test_frozen_phonons_give_the_energy_of_a_frozen_wave(alloy, tmp_path):
    sites = [{"element": "Cu", "position": [0.02, 0, 1]}, {"element": "Au", "position": [0.5, 0.47, -0.45]}]
    structure = {"cell": [[2.8, 0.1, 0], [0, 2.9, 0], [0.2, 0, 3.6]], "sites": sites}
    table = {"supercell": [3, 1, 1], "first_principles": {"step": 0.002}}
    job = {"task": "cdw", "temperature": "300 K", "mesh": [1], "q": [[0]], "structure": structure, "phonons": table}
    yuragi.run(job, tmp_path / "out", report=False)
    crystal = StructureTable(**structure).build(Sources())
    phonons = read_phonons(tmp_path / "out/phonopy_params.yaml").on(crystal)
    u = 1e-3 * np.random.default_rng(0).normal(size=(6, 2)) @ [1, 1j]
    wave, energies = np.outer(np.exp(2j * np.pi * np.arange(3) / 3), u).real.reshape(-1, 3), []
    for sign in 1, 0, -1:
        atoms = crystal.to_ase().repeat([3, 1, 1])
        atoms.positions += sign * wave
        atoms.calc = EMT()
        energies.append(atoms.get_potential_energy())
    expected = 1.5 * (u.conj() @ phonons.at(np.array([[1 / 3, 0, 0]]))[0] @ u).real
    assert np.diff(energies, 2)[0] == pytest.approx(expected, rel=1e-3)


def test_from_a_doped_cell_to_its_couplings_with_a_failed_point_among_them(stand_in, monkeypatch):
    J, calls = {("NiNi", 3): 1e-3, ("NiNi", 4): -9e-3, ("CuNi", 3): 2e-3, ("CuNi", 4): -4e-3}, []

    def ground_state(self, structure):
        calls.append(structure.species)
        if "Au" in structure.species:
            raise yuragi.ConvergenceError("it wandered")
        energy = -1000.0
        for i, j, d in zip(*neighbor_list("ijd", structure.to_ase(), 4.3), strict=True):
            pair = "".join(sorted(structure.species[site] for site in (i, j)))
            energy -= J.get((pair, round(d)), 0) * self.spins[i] * self.spins[j] / 2
        return Run(Path(), structure, energy, 0, 2, np.zeros((1, 3)), LEVELS, 1.7 * self.spins)

    monkeypatch.setattr(Espresso, "ground_state", ground_state)
    job = {"task": "exchange", "shells": 2, "structure": NIO | {"supercell": [2, 2, 2], "substitute": {"Ni": "Zn"}}}
    job |= {"first_principles": {"densities": False}, "order": {"methods": ["mean-field"]}}
    dopants = {"structure.substitute.Ni": ["Zn", "Cu", "Au"], "magnetic": [["Ni"], ["Ni", "Cu"], ["Ni"]]}
    with pytest.raises(yuragi.ConvergenceError, match=r"2 of 6 points failed.*it wandered") as failure:
        yuragi.run(job | {"sweep": [dopants, {"dopants": ["random", "ordered"]}]})
    zinc, _, copper, *_ = failure.value.reached.summary["points"]
    assert zinc["J_meV"] == {"Ni-Ni": pytest.approx([1, -9])} and copper["J_meV"]["Cu-Ni"] == pytest.approx([2, -4])
    assert zinc["states"]["FM"]["gap_eV"] == 2 and len(calls) == 3 + 5 + 3  # once for both values of `dopants`


def test_a_height_moves_the_images_too():
    sites = {"Cu": [0, 0, 0], "O1": [0, 0, 2.4], "O2": [0, 0, -2.4], "La1": [1.9, 1.9, 1.8], "La2": [1.9, 1.9, -1.8]}
    table = {"cell": [[-1.9, 1.9, 6.6], [1.9, -1.9, 6.6], [1.9, 1.9, -6.6]], "strain": {"ab": 0.1, "c": -0.05}}
    table |= {"sites": [{"label": label, "xyz": xyz} for label, xyz in sites.items()]}
    crystal = StructureTable(**table, heights=[{"site": "O2", "above": "Cu", "height": 2.6}]).build(Sources())
    assert crystal.xyz[1:4] == pytest.approx(np.array([[0, 0, 2.6], [0, 0, -2.6], [2.09, 2.09, 1.71]]))


def test_stars_rebuild_a_mesh_that_the_group_does_not_keep():
    group, mesh = Structure(2 - 2 * np.eye(3), [[0, 0, 0]], ("Cu",)).space_group, Mesh((4, 6, 3))
    stars = Stars.of(mesh, turns := np.linalg.inv(group.rotations))
    apart = np.einsum("ni,nij->nj", stars.irreducible[stars.source], turns[stars.operation]) - mesh.points
    assert np.abs(apart - apart.round()).max() < 1e-9 and len(stars.irreducible) < mesh.size / 1.8


def test_the_band_free_energy_follows_the_levels_by_their_occupations():
    levels, change = np.random.default_rng(0).normal(size=(2, 50, 8))
    above, below = (grand_potentials(levels + h * change, 3, 1e-3).mean() for h in (1e-6, -1e-6))
    filled = levels <= np.sort(levels.ravel())[149]
    assert (above - below) / 2e-6 == pytest.approx(change[filled].sum() / 50, abs=2e-3)
    assert grand_potentials(levels + 5, 3, 0.2).mean() - grand_potentials(levels, 3, 0.2).mean() == pytest.approx(15)
