"""χ, D2 and the distorted crystal, each by a second route."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import chain, example, random_crystal, soft_springs

import yuragi
from yuragi import InputError
from yuragi.cdw import Distortion, Dynamics, Response, bare_everywhere, calibrated, chi_everywhere, find_tc, fit_springs
from yuragi.models import Bond, ElectronLattice, Mesh, Orbital, SlaterKoster, Spring, Structure, Supercell, from_springs
from yuragi.models.harmonics import positions_of, rotation_matrices
from yuragi.models.slater_koster import Exponential, Family
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.fermi import SMEARINGS, smeared
from yuragi.response.everywhere import fermi_surface_everywhere


@pytest.mark.parametrize(
    ("q", "chi", "d2", "bare"),
    [
        (0, [-0.941142, -0.941142, 0.941142], [-1.576857, -1.576857, 1.576857], 0.787056),
        (1 / 4, [-2.138349, -1.845854, 1.623541 - 1.672905j], [-1.896811, -1.742678, 0.928143 - 0.648714j], 0.942202),
        (1 / 3, [-4.305020, -3.292387, 2.154603 - 3.543774j], [-2.056788, -1.825589, 0.603786 - 0.561803j], 1.272948),
        (1 / 2, [-0.694254, -0.837678, 0.110531], [-2.216765, -1.908500, 0.279429], 1.040114),
    ],
)
def test_the_chain(q, chi, d2, bare):
    response, q, entries = Response(chain(), Mesh((24,))), np.array([q, 0, 0]), ([0, 3, 0], [0, 3, 3])
    assert response.mu(0.05) == pytest.approx(-0.862477, abs=1e-6)
    assert response.chi(q, 0.05)[entries] == pytest.approx(chi, abs=1e-5)
    assert response.springs(0.05).at(q)[0][entries] == pytest.approx(d2, abs=1e-5)
    assert response.bare(q, 0.05)[0] == pytest.approx(bare, abs=1e-5)


def test_the_blocks_are_the_integrals_along_z_turned_by_the_harmonics_own_rotation():
    from scipy.spatial.transform import Rotation

    names = ["s", "pz", "px", "py", "dz2", "dxz", "dyz", "dx2-y2", "dxy"]
    momenta, m = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2]), np.array([0, 0, 1, -1, 0, 1, -1, 2, -2])
    turn, values = Rotation.random(rng=1).as_matrix(), np.random.default_rng(0).normal(size=(3, 3, 3))
    structure = Structure(30 * np.eye(3), [[0, 0, 0], 2 * turn[:, 2] / 30], "AB")
    orbitals = [Orbital(site, name) for site in (0, 1) for name in names]
    rows = [
        Bond("AB", 2, values[a, b, : min(a, b) + 1], orbitals=("spd"[a], "spd"[b])) for a in range(3) for b in range(3)
    ]
    table = SlaterKoster.of(structure, orbitals, rows)
    along_z = values[momenta[:, None], momenta, np.abs(m)] * (m[:, None] == m)
    along_z *= np.where(momenta[:, None] > momenta, (-1.0) ** (momenta[:, None] + momenta), 1)
    D = rotation_matrices(turn[None])[0][np.ix_(*[positions_of(names)] * 2)]
    assert table.terms(table.integrals()[0][0, 0])[1][0, :9, 9:] == pytest.approx(D @ along_z @ D.T, abs=1e-9)


def frozen(model, supercell, u, mesh, T):
    """F_el per cell of a supercell that is built afresh with its atoms moved, sharing no code with the response."""
    plain, n, atoms = supercell.repeat(model.structure), model.hamiltonian.size, len(model.structure.labels)
    moved = replace(plain, positions=plain.positions + u.reshape(-1, 3) @ np.linalg.inv(plain.cell))
    orbitals = tuple(
        Orbital(site + atoms * c, name) for c in range(supercell.size) for site, name in model.hamiltonian.orbitals
    )
    families = []
    for bonds, momenta, radial in model.bonds.families:
        inner, outer = supercell.locate((supercell.cells[:, None] + bonds.cells).reshape(-1, 3))
        homes = np.column_stack([np.arange(supercell.size).repeat(len(bonds.ends)), inner])
        families.append(
            Family(type(bonds)(np.tile(bonds.ends, (supercell.size, 1)) + atoms * homes, outer), momenta, radial)
        )
    levels = np.diag(np.tile(np.diag(model.hamiltonian.on_site), supercell.size))[None]
    rigid = type(model.hamiltonian)(
        moved, orbitals, np.zeros((1, 3), int), levels, model.hamiltonian.electrons * supercell.size
    )
    response = Response(ElectronLattice.from_bonds(rigid, SlaterKoster(moved, orbitals, tuple(families))), mesh)
    grand = -2 * T * np.logaddexp(0, (response.mu(T) - response.energies) / T).sum() / mesh.size
    assert response.energies.shape[1] == n * supercell.size
    return (grand + response.mu(T) * rigid.electrons) / supercell.size


@pytest.mark.parametrize(
    ("q", "counts"), [((0, 0, 0), (1, 1, 1)), ((1 / 3, 0, 0), (3, 1, 1)), ((0, 0.5, 0.5), (1, 2, 2))]
)
def test_chi_and_d2_against_frozen_phonons(q, counts):
    model, supercell, T, h = random_crystal(0), Supercell(counts), 0.1, 1e-3
    q, rng, is_real = np.array(q), np.random.default_rng(1), 3 not in counts
    v = rng.normal(size=6) + 1j * rng.normal(size=6) * (not is_real)
    u = (np.exp(2j * np.pi * supercell.cells @ q)[:, None] * v).real
    energies = [
        frozen(model, supercell, step * u, Mesh(tuple(np.array([3, 2, 4]) // counts)), T) for step in (-h, 0, h)
    ]
    response = Response(model, Mesh((3, 2, 4)))
    expected = (v.conj() @ (response.chi(q, T) + response.springs(T).at(q)[0]) @ v).real / (1 if is_real else 2)
    assert np.diff(energies, 2)[0] / h**2 == pytest.approx(expected, rel=5e-5)


@pytest.mark.parametrize("exact", [False, True])
def test_a_distortions_gradient_and_curvature(exact):
    model, supercell, T = random_crystal(1), Supercell([[2, 1, 0], [-1, 1, 0], [0, 0, 1]]), 0.1
    dynamics = Dynamics(Response(model, Mesh((3, 3, 2))), soft_springs(model))
    distortion = Distortion(dynamics, supercell, T, exact=exact)
    u, step = np.random.default_rng(0).normal(0, [[[[0.03]]], [[[1e-5]]]], (2, *distortion.shape))
    difference = (distortion.free_energy(u + step)[0] - distortion.free_energy(u - step)[0]) / 2
    assert np.sum(distortion.free_energy(u)[1] * step) == pytest.approx(difference, rel=1e-5)
    q, v = distortion.q[1], u[0] + 1j * u[1]
    constants = dynamics.short.at(q)[0] + dynamics.response.chi(q, T)
    both = sum(distortion.free_energy(sign * distortion.wave(q, 0.03 * v))[0] for sign in (1, -1))
    assert both / 0.03**2 == pytest.approx((v.ravel().conj() @ constants @ v.ravel()).real / 2, rel=1e-3)
    energies, shares = distortion.unfolded(u, np.array([[0.1, 0.2, 0.3]]))
    assert (energies.shape, shares.sum()) == ((1, 27), pytest.approx(9))
    if exact:
        d2 = dynamics.response.springs(T).at(distortion.q) - dynamics.short.at(distortion.q)
        odd = [
            frozen(
                model,
                supercell,
                sign * u,
                Mesh.of_supercell(np.rint(np.diag([3, 3, 2]) @ np.linalg.inv(supercell.matrix))),
                T,
            )
            for sign in (1, 0, -1)
        ]
        ours = sum(distortion.free_energy(sign * u)[0] for sign in (1, -1)) + np.sum(u * distortion.apply(d2, u)) / 3
        assert ours == pytest.approx(np.diff(odd, 2)[0], abs=1e-9)


def test_identities():
    T, q, mesh = 0.1, np.array([0.13, 0.4, 0.27]), Mesh((3, 3, 2))
    plain, shifted = (Response(random_crystal(2, shift=c), mesh) for c in (0, 0.7))
    uniform = np.tile(np.eye(3), (2, 1))
    assert np.abs(plain.chi(0 * q, T) @ uniform).max() < 1e-10 > np.abs(plain.springs(T).at(0 * q) @ uniform).max()
    assert plain.chi(-q, T) == pytest.approx(plain.chi(q, T).conj())
    assert shifted.chi(q, T) == pytest.approx(plain.chi(q, T))
    assert shifted.springs(T).at(q) == pytest.approx(plain.springs(T).at(q))
    dos = plain.occupied(T)[1][:, 3].mean()
    assert plain.bare(0 * q, T, np.array([3])) == pytest.approx((dos, (plain.occupied(T)[1][:, 3] ** 2).mean()))


@pytest.mark.parametrize("overlap", [0, 0.04])
def test_the_quick_ways_to_a_distortions_energy_agree_with_the_full_one(overlap, monkeypatch):
    monkeypatch.setattr("yuragi.cdw.distortion._BLOCK", 2000)  # several blocks of k
    model = random_crystal(3, overlap)
    distortion = Distortion(Dynamics(Response(model, Mesh((3, 3, 2))), soft_springs(model)), Supercell([3, 1, 1]), 0.1)
    u = np.random.default_rng(0).normal(0, 0.02, distortion.shape)
    assert distortion.energy(u) == pytest.approx(distortion.free_energy(u)[0], abs=1e-11)
    # The undistorted crystal is solved one k + Q at a time, and any other as a whole.
    assert np.abs(distortion.free_energy(1e-12 * u)[1]).max() < 1e-10
    assert distortion.is_shifted_copy(u, np.roll(u, 1, axis=0))
    assert not distortion.is_shifted_copy(u, -u)
    assert distortion.energy(np.roll(u, 1, axis=0)) == pytest.approx(distortion.energy(u), abs=1e-11)


def test_the_compiled_products_of_a_long_job_give_the_same_chi(monkeypatch):
    crystal = random_crystal(1)
    orbitals = crystal.hamiltonian.orbitals[:1] + crystal.hamiltonian.orbitals[6:]  # s and p, which are few enough
    rigid = TightBinding(crystal.structure, orbitals, np.zeros((1, 3), int), np.diag([1.0, 0, 0.2, 0.5])[None], 3)
    model = ElectronLattice.from_bonds(rigid, replace(crystal.bonds, orbitals=orbitals))
    q, mesh = np.array([0.13, 0.4, 0.27]), Mesh((3, 2, 2))
    monkeypatch.setattr("yuragi.response.susceptibility._kernels_pay", lambda elements: False)
    expected = Response(model, mesh).chi(q, 0.1, mesh_check=False)
    monkeypatch.setattr("yuragi.response.susceptibility._kernels_pay", lambda elements: True)
    assert Response(model, mesh).chi(q, 0.1, mesh_check=False) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("overlap", [0, 0.04])
def test_the_convolution_gives_what_the_direct_sum_does(overlap):
    response, T = Response(random_crystal(3, overlap), Mesh((6, 5, 4))), 0.03
    chi, surface = chi_everywhere(response, T), fermi_surface_everywhere(response, T, response.mesh)
    bare = np.array(bare_everywhere(response, T))
    for i in 0, 1, 37, 119:
        q = response.mesh.points[i]
        assert chi[i] == pytest.approx(response.chi(q, T), abs=2e-6)
        assert surface[i] == pytest.approx(response.on_fermi_surface(q, T), abs=1e-9)
        assert bare[:, i] == pytest.approx(response.bare(q, T), abs=1e-6)


@pytest.mark.parametrize("smearing", SMEARINGS)
def test_a_smearings_slope(smearing):
    x = np.linspace(-8, 8, 4001)
    f, bell = smeared(x, 0.4, smearing)
    assert -np.gradient(f, x) == pytest.approx(bell, abs=3e-4)
    assert (f[0], np.trapezoid(x * bell, x)) == pytest.approx((1, 0), abs=1e-6)


def test_loewdins_orbitals_keep_the_bands():
    model, k = chain(), np.random.default_rng(0).random((5, 3))
    assert model.orthogonal().energies(k) == pytest.approx(model.bands(k)[0], abs=1e-6)
    with pytest.raises(InputError, match="overlap matrix is not positive"):
        chain(overlap=0.6)
    assert Exponential(np.ones((2, 3)), 1.0, np.array([2.0, 3.0]))(np.array([1.0]), 2)[0, :, 0] == pytest.approx([4, 9])


def test_the_transition_is_at_twice_the_fermi_wave_vector_and_can_be_calibrated():
    model = replace(chain(), hamiltonian=chain().hamiltonian.with_electrons(4 / 3))
    dynamics = Dynamics(Response(model, Mesh((120,))), soft_springs(model, 4.5))
    tc, mode = find_tc(dynamics, dynamics.response.mesh, 0.3)
    assert min(mode.q[0], 1 - mode.q[0]) == pytest.approx(1 / 3, abs=0.01)
    assert (
        dynamics.energies(mode.q, 0.999 * tc).min()
        < 0
        < dynamics.energies(dynamics.response.mesh, 1.001 * tc)[1:].min()
    )
    assert find_tc(dynamics, mode.q, 0.01).temperature == pytest.approx(tc, rel=1e-5)
    assert find_tc(calibrated(dynamics, mode.q, 0.1), mode.q, 0.02).temperature == pytest.approx(0.1, rel=1e-5)
    assert find_tc(replace(dynamics, scale=0.01), mode.q, 0.02).temperature is None


def test_springs_are_recovered_from_softened_frequencies():
    model, q = random_crystal(4), np.random.default_rng(0).random((3, 3))
    true = [Spring(("Ti", "Se"), 9.0, 2.0, 1), Spring(("Ti", "Se"), 6.0, 3.0, 2), Spring(("Se", "Se"), 2.0, 0.5, 1)]
    dynamics = Dynamics(Response(model, Mesh((3, 3, 3))), from_springs(model.structure, true))
    targets = dynamics.energies(q, 0.2)
    targets[0, 2] = np.nan
    chi = np.array([dynamics.response.chi(own, 0.2) for own in q])
    start = [own._replace(longitudinal=5, transverse=1) for own in true]
    found = fit_springs(model.structure, dynamics.short.masses, start, q, targets, chi)
    assert [own[1:3] for own in found.springs] == [pytest.approx(own[1:3]) for own in true]


def test_tise2():
    job = example("tise2", q=[[0.5, 0, 0.5]], ordered=None, mesh_check=False)
    result = yuragi.run(job)
    summary, along = result.summary, np.array([-0.5, 0.75**0.5, 0])
    basis = np.array([[*along, *0 * along, *0 * along], [*0 * along, *along, *along]])
    blocks = (basis @ result[f"listed_{name}_real"][0] @ basis.T for name in ("chi", "d2"))
    assert [own[np.triu_indices(2)] for own in blocks] == [
        pytest.approx([-25.0036, 18.0596, -19.1918], abs=1e-3),
        pytest.approx([3.7376, 6.9674, 3.5027], abs=1e-3),
    ]
    assert summary["mode_chi_peak"]["amplitudes"]["Se1"] == pytest.approx(0.234, abs=2e-3)
    assert summary["soft_mode"]["energy_meV"] == pytest.approx(-16.256, abs=0.02)
    assert (summary["tc_K"], summary["transition"]["amplitudes"]["Se1"]) == (
        pytest.approx(885, abs=2),
        pytest.approx(0.307, abs=2e-3),
    )
    assert summary["transition"]["longitudinal_share"] == 0
    changes = {"alloy": {"x": 0.5, "shift": {"Ti:d": 1.4}}, "find_tc": False}
    modes = yuragi.run(job, changes=changes).summary["phonons_meV"][0]
    assert all(np.abs(np.subtract(modes, own)).min() < 0.02 for own in (13.862, 15.122))
    modes = yuragi.run(job, changes=changes | {"alloy": {"x": 0.2, "electrons": 1}}).summary["phonons_meV"][0]
    assert all(np.abs(np.subtract(modes, own)).min() < 0.02 for own in (13.635, 14.030))
