"""The checks of the mesh, of the nuclear basis and of the displacements."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import graphene
from crystals import example

from yuragi import InputError, api
from yuragi.errors import collect_warnings
from yuragi.models import Structure
from yuragi.models.phonons import Spring, from_springs
from yuragi.quantum_nuclei import PhononSettings, System, molecule, nuclei_of, nucleus, solve_nomo, study_nuclei
from yuragi.quantum_nuclei.coupling import _check_rigid_shift
from yuragi.quantum_nuclei.curvature import checked_force_constants
from yuragi.quantum_nuclei.displacements import internal, operations
from yuragi.quantum_nuclei.free_atom_bands import check_mesh
from yuragi.quantum_nuclei.surface import Point
from yuragi.quantum_nuclei.vibrations import vibrations_about


def crystal(structure, mesh, basis="sto-3g"):
    return System(structure, tuple(nucleus(name, quantum=False) for name in structure.species), basis, mesh)


def checked(function, *arguments):
    with collect_warnings() as warnings:
        return function(*arguments), " ".join(warnings)


def fluoride(basis=None):
    atoms = molecule(["F", "H"], np.array([[0, 0, 0], [0, 0, 0.92]]))
    return System(atoms, (nucleus("F", quantum=False), nucleus("H", basis=basis)), "6-31g")


def test_bands_that_touch_between_the_points_of_the_mesh_are_seen():
    sheared = graphene(vacuum=5)
    sheared.positions[1] += [0.05, 0.03, 0]  # which moves the Dirac points off the corners of the zone
    errors, warnings = checked(check_mesh, crystal(Structure.from_ase(sheared), (6, 6, 1)))
    assert errors.gap < 1e-3 < errors.gap_error
    assert "probably a metal" in warnings


def test_an_insulators_mesh_whatever_the_cell_and_the_order_of_the_sites():
    layer = Structure.from_ase(graphene("BN", a=2.5, vacuum=5))
    assert checked(check_mesh, crystal(layer, (6, 6, 1)))[1] == ""
    errors, warnings = checked(check_mesh, crystal(layer, (2, 2, 1)))
    assert "misses the energy" in warnings and "band edges" in warnings

    cell = np.array([[1, 0, 0], [3, 1, 0], [0, 0, 1]]) @ layer.cell
    skew = Structure(cell, layer.xyz[::-1] @ np.linalg.inv(cell), layer.labels[::-1])
    assert checked(check_mesh, crystal(skew, (2, 2, 1)))[0] == pytest.approx(errors, abs=1e-4)


def test_a_mesh_across_a_chain_and_not_along_it():
    chain = Structure(np.diag([8, 8, 3.4]), [[0, 0, 0], [0, 0, 0.5]], ("Li", "H"))
    system = crystal(chain, (1, 1, 4), {"Li": "sto-3g@1s", "H": "6-31g"})
    assert checked(check_mesh, system)[1] == ""
    assert "overlaps its own image" in checked(check_mesh, replace(system, mesh=(4, 1, 1)))[1]


def test_the_error_of_a_nuclear_basis_is_what_a_good_one_gains():
    good, warnings = checked(solve_nomo, fluoride())
    assert (good.basis_errors[0].ground < 1e-4, warnings) == (True, "")
    poor, warnings = checked(solve_nomo, fluoride({"s": [60, 180], "p": [60], "d": [60]}))
    assert poor.basis_errors[0].ground == pytest.approx(poor.energy - good.energy, rel=0.4)
    assert "basis of H is too poor" in warnings
    assert "levels_Ha" in checked(solve_nomo, fluoride("7s7p"))[1]


def test_the_error_of_the_step_on_a_quartic_bond():
    system = fluoride()

    def evaluate(systems):
        stretches = (np.linalg.norm(moved.xyz[1] - moved.xyz[0]) - system.xyz[1, 2] for moved in systems)
        return [Point(x**2 + 5 * x**4, x**2, np.zeros(0)) for x in stretches]

    (curvature, error), warnings = checked(checked_force_constants, system, (1, 1, 1), 0.05, evaluate)
    found, exact = (model.energies(np.zeros((1, 3))).max() for model in curvature[:2])
    assert error == pytest.approx(found / exact - 1, rel=0.05)
    assert "The step of 0.05 bohr" in warnings
    assert checked(checked_force_constants, system, (1, 1, 1), 0.01, evaluate)[1] == ""


def test_phonons_between_the_computed_q_are_warned_of():
    def warnings_of(system, supercell, springs):
        large = system.repeated(supercell)
        matrix = from_springs(large.structure, springs).at(np.zeros((1, 3)))[0].real

        def evaluate(systems):
            moves = [(moved.xyz - large.xyz).ravel() for moved in systems]
            return [Point(u @ matrix @ u / 200, 0.0, np.zeros(0)) for u in moves]

        with collect_warnings() as warnings:
            vibrations_about(SimpleNamespace(system=system), PhononSettings(supercell), evaluate, is_relaxed=False)
        return " ".join(warnings)

    # ω² = 2K₁(1 − cos q) + 2K₂(1 − cos 2q) is negative at small q if K₂ < −K₁/4, but not at q = π/2 unless K₂ < −K₁/2.
    chain = crystal(Structure(np.diag([9, 9, 2]), [[0, 0, 0]], ("He",)), (1, 1, 4))
    nearest = Spring(("He", "He"), 1, 0, 1)
    assert warnings_of(chain, (1, 1, 4), [nearest, Spring(("He", "He"), -0.2, 0, 2)]) == ""
    assert "Between the computed q" in warnings_of(chain, (1, 1, 4), [nearest, Spring(("He", "He"), -0.4, 0, 2)])

    salt = crystal(Structure(3 * np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.5]], ("Li", "H")), (2, 2, 2))
    assert "lack the dipole forces" in warnings_of(salt, (1, 1, 2), [Spring(("Li", "H"), 1, 0.2, 1)])


def test_python_is_refused_what_a_job_is():
    system = fluoride()
    unmovable = fluoride("3s")
    for refused, message in (
        (lambda: study_nuclei(system, relax=True, constrained=False), "those of the constrained surface"),
        (lambda: study_nuclei(unmovable, relax=True), "H needs p functions"),
        (lambda: study_nuclei(system, phonons=PhononSettings(substituted=unmovable.nuclei)), "H needs p functions"),
        (lambda: study_nuclei(system, phonons=PhononSettings(substituted=system.nuclei[:1])), "one nucleus for each"),
        (lambda: study_nuclei(system, phonons=PhononSettings((2,))), "a molecule has no supercell"),
        (lambda: PhononSettings(step=0.2), "outside 0.002 to 0.05 Å"),
        (lambda: nuclei_of(molecule(["N", "N"], system.structure.xyz)), "there is no hydrogen"),
        (lambda: nuclei_of(molecule(["Qq", "H"], system.structure.xyz)), "`Qq` is no element"),
    ):
        with pytest.raises(InputError, match=message):
            refused()


def test_a_linear_molecule_typed_with_three_decimals_keeps_both_bends():
    xyz = np.outer([0, 1.064, 2.22], np.array([1, 2, 3]) / 14**0.5).round(3)
    system = System(molecule(["H", "C", "N"], xyz), tuple(map(nucleus, "HCN")), "sto-3g")
    assert np.trace(internal(system)) == pytest.approx(4)


def test_sizes_are_refused_or_announced_before_any_work():
    with pytest.raises(InputError, match="mesh: a crystal with 3 functions on 262144 k-points"):
        api.prepare(example("lih-chain", mesh=[64, 64, 64]), {})
    assert "takes hours" in api.prepare(example("lih-chain", mesh=[8, 8, 8]), {})[0].warnings[0]


def test_a_rigid_shift_that_moves_a_level_is_said():
    potentials = np.zeros((1, 1, 6, 1, 1))  # (q, k, displacement, band, band), of two atoms
    potentials[0, 0, [2, 5], 0, 0] = 3.0, -3.0
    assert checked(_check_rigid_shift, potentials)[1] == ""
    potentials[0, 0, 5] = -2.8
    assert "by 0.2 eV/Å" in checked(_check_rigid_shift, potentials)[1]


def test_a_crystal_is_idealised_and_a_molecule_is_not():
    def system(structure, **keys):
        job = {"task": "quantum-nuclei", "electron_basis": "sto-3g", "structure": structure, "nuclei": {}}
        return api.prepare(job | keys, {})[0].problem.system

    for third in "1/3", 0.333:
        sites = [{"element": "B", "position": [0, 0, 0]}, {"element": "N", "position": [third, third, 0]}]
        layer = system({"cell": [[2.5, 0, 0], [1.25, 2.165, 0], [0, 0, 9]], "sites": sites}, mesh=[3, 3])
        assert len(operations(layer)) == 12

    xyz = [[0, 0, 0], [0, 0, 1.0], [0.002, 0, 2.0], [0, 0, 3.001]]
    molecule_table = {"sites": [{"element": "H", "xyz": place} for place in xyz]}
    assert system(molecule_table).structure.xyz == pytest.approx(np.array(xyz))
    with pytest.raises(InputError, match="taken as it is given"):
        system(molecule_table | {"idealise": True})
