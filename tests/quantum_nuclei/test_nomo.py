from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.linalg import eigh

from yuragi.models import Structure
from yuragi.quantum_nuclei import (
    PhononSettings,
    System,
    electron_phonon,
    force_constants,
    molecule,
    nuclei_of,
    nucleus,
    solve_nomo,
    study_nuclei,
)
from yuragi.quantum_nuclei.displacements import internal, patterns
from yuragi.quantum_nuclei.site import shells_at
from yuragi.quantum_nuclei.surface import Point
from yuragi.quantum_nuclei.views import nuclear_bands
from yuragi.units import BOHR, ENERGY, HARTREE

H, SMALL = nucleus("H"), {"Li": "sto-3g@1s", "H": "6-31g"}
CM = ENERGY["cm-1"]


def point(element):
    return nucleus(element, quantum=False)


def water(first=H, second=None, basis="6-31g", **options):
    """With no symmetry."""
    atoms = molecule(["H", "O", "H"], np.array([[0.8, 0.5, 0.1], [0, 0, 0], [-0.7, 0.66, -0.23]]))
    return System(atoms, (first, point("O"), second or point("H")), basis, **options)


def chain(mesh=4, box=16, lithium=None, at=3.0):
    structure = Structure(np.diag([box, box, 6.4]) * BOHR, [[0, 0, 0], [0, 0, at / 6.4]], ("Li", "H"))
    return System(structure, (lithium or point("Li"), nucleus("H", basis="3s3p3d")), SMALL, (1, 1, mesh))


def four_centre(system):
    """The plain theory for two quantum nuclei, from whole four-centre integrals."""
    mol, (a, b) = system.electrons(), system.quantum
    bases = [
        shells_at(
            [[(ell, x) for ell, own in enumerate(system.nuclei[i].exponents) for x in own]], system.xyz[[i]], mol.cart
        )
        for i in (a, b)
    ]

    def between(first, second):
        n, m = first.nbas, first.nbas + second.nbas
        return gto.conc_mol(first, second).intor("int2e", shls_slice=(0, n, 0, n, n, m, n, m))

    def attraction(basis, sites):
        return sum(system.charges[i] * basis.intor("int1e_grids", grids=system.xyz[[i]])[0] for i in sites)

    (fixed,), Z = set(range(3)) - {a, b}, system.charges[[a, b]]
    cores = [
        own.intor("int1e_kin") / system.nuclei[i].mass + z * attraction(own, [fixed])
        for own, i, z in zip(bases, (a, b), Z, strict=True)
    ]
    with_electrons, mutual = (
        [z * between(own, mol) for own, z in zip(bases, Z, strict=True)],
        Z.prod() * between(*bases),
    )
    field, core = scf.RHF(mol).run(), mol.intor("int1e_kin") - attraction(mol, [fixed])
    densities, D = [0 * own for own in cores], field.make_rdm1()
    for _ in range(70):
        for i, other in enumerate((mutual, mutual.T)):
            fock = cores[i] - np.tensordot(with_electrons[i], D) + np.tensordot(other, densities[1 - i])
            fock = fock + (0 if densities[1 - i].any() else attraction(bases[i], [(b, a)[i]]) * Z[i])
            lowest = eigh(fock, bases[i].intor("int1e_ovlp"))[1][:, 0]
            densities[i] = np.outer(lowest, lowest)
        whole = core - sum(np.tensordot(n, own) for n, own in zip(densities, with_electrons, strict=True))
        potential = field.get_veff(mol, D)
        energy = np.sum((whole + potential / 2) * D) + np.sum(
            densities[0] * (cores[0] + np.tensordot(mutual, densities[1]))
        )
        filled = eigh(whole + potential, field.get_ovlp())[1][:, :5]
        D = 0.3 * D + 1.4 * filled @ filled.T
    return energy + np.sum(densities[1] * cores[1])


@pytest.mark.parametrize("cartesian", [False, True])
@pytest.mark.parametrize(("isotope", "tolerance"), [("D", 1e-8), ("muon", 1e-6)])
def test_against_four_centre_integrals(isotope, tolerance, cartesian):
    system = water(H, nucleus("H", isotope), cartesian=cartesian)
    assert solve_nomo(system).energy == pytest.approx(four_centre(system), abs=tolerance)


def test_values_of_other_programs():
    atoms = molecule(["H", "C", "N"], np.array([[0, 0, 0], [0, 0, 1.064], [0, 0, 2.22]]))
    hcn = System(atoms, (H, point("C"), point("N")), "cc-pVDZ")
    free, held = solve_nomo(hcn), solve_nomo(hcn, constrained=True)
    assert (free.energy, held.energy) == pytest.approx((-92.8437063566, -92.8430527), abs=1e-7)
    assert (free.orbitals[0].offset[2], free.orbitals[0].rms_radius) == pytest.approx((-0.03952, 0.18339), abs=1e-5)
    assert held.orbitals[0].offset == pytest.approx([0, 0, 0], abs=1e-9)
    heavy = [
        nucleus(
            name, mass=mass, basis=dict.fromkeys("spd", tuple(8**0.5 * mass / 1822.888486 * 3 ** (np.arange(12) / 2)))
        )
        for name, mass in (("C", 21868.66183), ("N", 25519.04236))
    ]
    assert solve_nomo(replace(hcn, nuclei=(H, *heavy))).energy == pytest.approx(-91.6085252208, abs=1e-7)


def test_point_nuclei_are_pyscfs_and_a_lighter_one_costs_more():
    plain = water(point("H"))
    assert solve_nomo(plain).energy == pytest.approx(scf.RHF(plain.electrons()).kernel(), abs=1e-8)
    energies = [solve_nomo(water(nucleus("H", own))).energy for own in ("muon", "H", "D", "T")]
    assert (np.diff([*energies, solve_nomo(plain).energy]) < 0).all()


def test_the_full_basis_of_heavy_nuclei():
    state = solve_nomo(
        System(molecule(["Na", "Cl"], np.array([[0, 0, 0], [0, 0, 2.361]])), (nucleus("Na"), nucleus("Cl")), "6-31G*")
    )
    assert state.energy - state.with_points.energy == pytest.approx(4.1048394, abs=1e-6)


def test_a_chain_whatever_the_splitting_the_origin_or_the_cell():
    system = chain(lithium=nucleus("Li", basis=dict.fromkeys("sp", (92.81, 293.49, 928.1))))
    state = solve_nomo(system)
    change = state.energy - state.with_points.energy
    assert (state.with_points.energy, change) == pytest.approx((-7.918285, 0.176145), abs=2e-6)
    assert solve_nomo(system.moved([0.3, -9.1, 7.7] * 2), omega=0.5).energy == pytest.approx(state.energy, abs=1e-7)
    assert solve_nomo(system.repeated((1, 1, 2))).energy / 2 == pytest.approx(state.energy, abs=1e-7)
    for orbital in state.orbitals:
        bands = nuclear_bands(system, orbital, system.k)
        assert bands == pytest.approx(np.tile(orbital.levels[:4] - orbital.levels[0], (4, 1)), abs=1e-10)


def test_nuclear_bands_do_disperse_if_the_functions_overlap():
    system = chain(1)
    orbital = solve_nomo(replace(system, nuclei=(point("Li"), nucleus("H", basis={"s": [0.2, 20.0]})))).orbitals[0]
    assert np.ptp(nuclear_bands(system, orbital, np.array([[0, 0, 0], [0, 0, 0.5]]))[:, 1]) > 1e-6


def test_a_buckled_layer_whatever_the_splitting():
    structure = Structure([[2.8, 0.1, 0], [0, 2.9, 0], [0, 0, 8]], [[0, 0, 0], [0.48, 0.5, 0.02]], ("Li", "H"))
    system = System(structure, (point("Li"), H), SMALL, (2, 2, 1))
    first, second = (solve_nomo(system, omega=own) for own in (None, 0.7))
    assert first.energy == pytest.approx(second.energy, abs=1e-8)
    assert 0.035 < first.energy - first.with_points.energy < 0.045


def test_rock_salt():
    structure = Structure((1 - np.eye(3)) * 3.86 * BOHR, [[0, 0, 0], [0.5, 0.5, 0.5]], ("Li", "H"))
    state = solve_nomo(System(structure, (point("Li"), nucleus("H", basis="3s3p")), SMALL, (2, 2, 2)))
    assert (state.with_points.energy, state.energy) == pytest.approx((-7.947853, -7.947853 + 0.040893), abs=2e-6)


def test_the_stretch_of_hydrogen_fluoride():
    atoms = molecule(["F", "H"], np.array([[0, 0, 0], [0, 0, 0.92]]))
    phonons = PhononSettings(substituted=nuclei_of(atoms, isotopes={"H": "D"}))
    study = study_nuclei(System(atoms, nuclei_of(atoms), "cc-pVDZ"), relax=True, phonons=phonons)
    vibrations = study.vibrations
    assert study.bond / BOHR == pytest.approx(1.7363, abs=2e-4)
    assert study.conventions["positions"] == "held on the sites"
    for modes, stretch, bond, frequencies in (
        (vibrations.modes, vibrations.stretch, 1.7363, (4267.6, 4442.3, 4272.6)),
        (vibrations.substituted_modes, vibrations.substituted_stretch, 1.7269, (3130.2, 3220.0, 3130.2)),
    ):
        bonds = np.array([np.ptp(modes.phonons.structure.xyz[:, 2]), stretch.bond])
        assert bonds / BOHR == pytest.approx((bond, 1.7036), abs=2e-4)
        energies = np.array([modes.energies.item(), stretch.harmonic, stretch.exact])
        assert energies / CM == pytest.approx(frequencies, abs=3)
    assert vibrations.isotope_shifts.item() / CM == pytest.approx(3130.2 - 4267.6, abs=3)


@pytest.mark.parametrize("crystal", [False, True])
def test_the_fewest_displacements_recover_springs(crystal):
    from yuragi.models.phonons import Spring, from_springs

    structure = Structure([[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 9]], [[0, 0, 0], [1 / 3, 2 / 3, 0.1]], ("B", "N"))
    system = System(structure, (point("B"), point("N")), "sto-3g", (3, 3, 1)) if crystal else water()
    counts, springs = (3, 3, 1) if crystal else (1, 1, 1), [Spring(("B", "N"), 9, 2, 1), Spring(("B", "B"), 1, -0.3, 1)]
    large = system.repeated(counts)
    if crystal:
        matrix = from_springs(large.structure, springs).at(np.zeros((1, 3)))[0].real
    else:
        root = internal(system) @ np.random.default_rng(0).normal(size=(9, 9))
        matrix = root @ root.T

    def evaluate(systems):
        moves = [(own.xyz - large.xyz).ravel() * BOHR for own in systems]
        return [Point(u @ matrix @ u / (2 * HARTREE), 0, None) for u in moves]

    found, q = force_constants(system, counts, evaluate=evaluate), np.array([[0.13, 0.4, 0]]) * crystal
    assert found.phonons.at(q)[0] == pytest.approx(
        from_springs(structure, springs).at(q)[0] if crystal else matrix, abs=1e-7
    )
    assert len(patterns(large)[0]) <= (40 if crystal else 6)


def test_the_couplings_of_a_molecule():
    system = water()
    state = solve_nomo(system, constrained=True)
    coupling = electron_phonon(state, force_constants(system).phonons, bands=2)
    diagonal, u = np.einsum("xnn->xn", coupling.potentials[0, 0]).real, np.random.default_rng(0).normal(size=9)
    above, below = (
        solve_nomo(system.moved(sign * 1e-3 * u), constrained=True).electrons.levels[0, 3:7] for sign in (1, -1)
    )
    assert u @ diagonal == pytest.approx((above - below) / 2e-3 * HARTREE / BOHR, abs=5e-3)
    assert diagonal.reshape(3, 3, -1).sum(axis=0) == pytest.approx(np.zeros((3, 4)), abs=5e-3)
    assert np.isnan(coupling.elements[0, 0, :6]).all() and np.isfinite(coupling.elements[0, 0, 6:]).all()


def test_a_coupling_at_finite_q_splits_two_bands_as_a_frozen_phonon_does():
    """At q = 1/3 the states k = 1/3 and 2/3 are degenerate, and a frozen wave splits them by 2|g|."""
    from yuragi.models.phonons import Spring, from_springs
    from yuragi.quantum_nuclei.surface import one_by_one

    system = replace(chain(3, 9), nuclei=(point("Li"), nucleus("H", basis="2s2p")))
    system = replace(system, electron_basis={"Li": "sto-3g@1s", "H": "sto-3g"})
    large, state = system.repeated((1, 1, 3)), solve_nomo(system, constrained=True)

    def along_the_chain(systems):  # the other displacements are not needed
        moved = [i for i, own in enumerate(systems) if abs(own.xyz - large.xyz)[1, 2] > 1e-9]
        found = dict(zip(moved, one_by_one([systems[i] for i in moved]), strict=True))
        return [found.get(i, found[moved[0]]) for i in range(len(systems))]

    springs = from_springs(system.structure, [Spring(("Li", "H"), 3, 1, 1)])
    potentials = electron_phonon(state, springs, (1, 1, 3), 1, evaluate=along_the_chain).potentials
    wave = np.zeros((3, 2, 3))
    wave[:, 1, 2] = 2 * 0.004 * np.cos(2 * np.pi * np.arange(3) / 3 + 0.4)
    splittings = []
    for sign in 1, -1:  # the second order of the wave also joins the two states, and cancels in the mean
        levels = solve_nomo(large.moved(sign * wave), constrained=True).electrons.levels[0]
        splittings.append(np.ptp(levels[np.abs(levels - state.electrons.levels[1, 1]).argsort()[:2]]) * HARTREE)
    assert 2 * 0.004 * abs(potentials[1, 1, 5, 0, 0]) * BOHR == pytest.approx(np.mean(splittings), rel=0.02)
