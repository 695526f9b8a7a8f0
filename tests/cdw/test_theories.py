"""Mode-mode coupling, Landau theory, discommensurations, RKKY and phonon superconductivity."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import chain, soft_springs
from scipy.optimize import minimize

import yuragi
from yuragi import ConvergenceError, InputError
from yuragi.cdw import Dynamics, Landau, ModeCoupling, Response, mode_couplings, rkky, soliton_lattice
from yuragi.cdw.landau import PHASES
from yuragi.cdw.solitons import LOCK_IN
from yuragi.models import Hopping, Mesh, Structure, Supercell, from_hoppings
from yuragi.superconductivity import BCS, Eliashberg, PhononSpectrum
from yuragi.units import HBAR_OMEGA

TRIANGULAR = Structure([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 30]], [0, 0, 0], ["A"])
LANDAU = Landau(q=2 / 7, b0=0.2, b1=0.3, c0=1, c1=-0.05, d0=1.1, e0=40, f0=25)


@pytest.mark.parametrize(("energy", "tc"), [(0, 0.067385), (0.02, 0.066464), (0.05, 0.060580)])
def test_fluctuations_lower_tc(energy, tc):
    assert ModeCoupling(0.25, 1.5, 0.38, energy).critical().temperature == pytest.approx(tc, rel=1e-4)


@pytest.mark.parametrize(
    ("T", "lattice", "electrons"),
    [
        (0.07, [0.00445640, 0.00580285, 13.15483], [0.8716, 0.42935, 0.02508]),
        (0.14, [0.01035873, 0.161302, 9.50258], [0.9211, 0.46385, 0.03422]),
    ],
)
def test_above_the_transition(T, lattice, electrons):
    theory = ModeCoupling(0.25, 1.5, 0.38)
    state = theory.solve(T)
    dos, *others = theory.electrons(state, np.zeros(1))
    assert state[1:] == pytest.approx(lattice, rel=1e-4)
    assert [dos[0], *others] == pytest.approx(electrons, rel=3e-3)


def test_the_density_of_states_holds_both_bands_and_a_failed_expansion_is_said():
    theory, energies = ModeCoupling(0.25, 1.5, 0.38), np.linspace(-3.5, 3.5, 2801)
    assert np.trapezoid(theory.electrons(theory.solve(0.1), energies).dos, energies) * 3 * 0.38**2 == pytest.approx(
        2, rel=3e-3
    )
    with pytest.raises(ConvergenceError, match="expansion"):
        yuragi.run({"task": "cdw-fluctuations", "coupling": 0.25, "b": 1.5 * 0.38**2, "kF": 0.38})


@pytest.mark.parametrize(
    ("name", "period", "waves"),
    [("triple-third", 3, [[1, 0], [0, 1], [-1, -1]]), ("triple-root13", 13, [[4, 1], [-1, 3], [-3, -4]])],
)
def test_landaus_powers_against_an_average_over_the_area(name, period, waves):
    theory, angles = replace(LANDAU, b1=-0.4, c1=0.07), np.array([0.3, 1.1, -2.0])
    r = 2 * np.pi * period * np.indices((8 * period, 8 * period)).reshape(2, -1).T / (8 * period)
    alpha = np.cos(r @ np.transpose(waves) / period + angles).sum(axis=1)
    lattice = 2 * np.cos(r @ [[1, 0, -1], [0, 1, -1]]).sum(axis=1)
    cubic = np.mean((theory.b0 + theory.b1 * lattice) * alpha**3)
    quartic = np.mean((theory.c0 + theory.c1 * lattice) * alpha**4) - 3 * theory.d0
    assert theory.powers(name, angles) == pytest.approx((cubic, quartic))

    def energy(x):
        cubic, quartic = theory.powers(name, x[1:])
        return 3 * (-0.2 + theory.elastic(name)) * x[0] ** 2 - cubic * x[0] ** 3 + quartic * x[0] ** 4

    best = min(minimize(energy, [0.5, *start]).fun for start in np.random.default_rng(0).uniform(0, 6.3, (12, 3)))
    assert theory.minimum(name, -0.4).free_energy == pytest.approx(best, abs=1e-8)


def test_lock_in_exactly_and_at_equal_amplitudes():
    theory = replace(LANDAU, b1=0.05)
    change, h = theory.lock_in("single-third"), 1e-5
    assert (change.a0, theory.lock_in_at_equal_amplitudes("single-third")) == pytest.approx(
        (-0.522588, -0.526310), abs=1e-6
    )
    slopes = [
        np.diff([theory.minimum(name, change.a0 + s).free_energy for s in (-h, h)])[0] / (2 * h) for name in PHASES[:2]
    ]
    assert change.entropy_jump == pytest.approx(slopes[1] - slopes[0], rel=1e-5)
    assert [own.below for own in theory.sequence(-1, PHASES[:2])] == list(PHASES[:2])


def test_the_sequence_follows_the_lowest_phase():
    theory = replace(LANDAU, b1=0.08)
    first, *later = theory.sequence(-2)
    assert (first.a0, first.below) == (pytest.approx(0.2**2 / 6.2), "triple-incommensurate")
    for change in later:
        lowest = [
            min(PHASES, key=lambda name, s=s: theory.minimum(name, change.a0 + s).free_energy) for s in (1e-6, -1e-6)
        ]
        assert lowest == [change.above, change.below]
    assert later[-1].below == "triple-third"


@pytest.mark.parametrize("changes", [{"c0": 0}, {"d0": 2}, {"c1": -0.6}, {"e0": -1}])
def test_an_unbounded_energy_is_refused(changes):
    with pytest.raises(InputError, match="unbounded below"):
        replace(LANDAU, **changes)


@pytest.mark.parametrize(
    ("Y", "expected"), [(0.5, [0.966725, -0.531898, -0.087267]), (1.2, [0.621719, -0.015157, -0.350401])]
)
def test_the_soliton_lattice(Y, expected):
    found = soliton_lattice(Y)
    assert [found.delta, found.energy, found.harmonics[0]] == pytest.approx(expected, abs=1e-6)
    x = np.linspace(0, 2 * found.spacing, 4001)
    theta = found.phase(x)
    assert theta == pytest.approx(
        found.delta * x + np.sin(3 * found.delta * np.outer(x, range(1, 25))) @ found.harmonics, abs=1e-7
    )
    energy = np.mean(Y * (1 - np.cos(3 * theta[1:])) + (np.diff(theta) / x[1] - 1) ** 2) - 1
    assert energy == pytest.approx(found.energy, abs=1e-5)


def test_lock_in_is_logarithmic():
    assert [soliton_lattice(LOCK_IN * (1 - t) ** 0.5).delta for t in (0.001, 0, -1, 1)] == pytest.approx(
        [0.402260, 0, 0, 1], abs=1e-6
    )


def test_rkky_against_two_classical_spins():
    rng, T, n, kondo = np.random.default_rng(0), 0.15, 9, 2e-2
    names = ["A:a", "A:b"]
    rows = [Hopping((R,), (a, b), complex(*rng.normal(size=2))) for R in (1, 2) for a in names for b in names]
    model = from_hoppings(Structure(np.diag([1, 9, 9]), [0, 0, 0], ["A"]), names, rows, electrons=1.4)
    spins = rkky(model, Mesh((n,)), T, Supercell([2, 1, 1]), kondo=kondo, orbitals=[0, 1], reach=2.5)
    ring = sum(np.kron(np.roll(np.eye(n), R[0], axis=1), t) for R, t in zip(model.cells, model.hoppings, strict=True))
    mu = Response(yuragi.models.ElectronLattice(model), Mesh((n,))).mu(T)

    def potential(second):
        field = kondo / 2 * np.repeat(np.eye(n)[0] + second * np.eye(n)[2], 2)
        return sum(
            -T * np.logaddexp(0, (mu - np.linalg.eigvalsh(ring + s * np.diag(field))) / T).sum() for s in (1, -1)
        )

    assert spins.exchange == pytest.approx([(potential(-1) - potential(1)) / 2] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("supercell", "electrons", "first", "order"),
    [("root3", 0.8 - 2 / 3, 0.0018520, "ferromagnetic"), ([2, 2, 1], 0.3, -0.0007208, "120°")],
)
def test_guests_on_a_triangular_lattice(supercell, electrons, first, order):
    hopping = {"R": [1, 0, 0], "between": ["A:s", "A:s"], "t": -1}
    job = {
        "task": "intercalation",
        "temperature": "0.2 eV",
        "mesh": [48, 48],
        "supercell": supercell,
        "J_K": "1 eV",
        "guest": "Fe",
        "reach": 2.1,
    }
    job["structure"] = {"cell": TRIANGULAR.cell, "sites": [{"label": "A", "position": [0, 0, 0]}]}
    result = yuragi.run(
        job | {"model": {"orbitals": ["A:s"], "hoppings": [hopping], "expand": True, "electrons": electrons}}
    )
    assert result.summary["J_meV"]["Fe-Fe"][0] == pytest.approx(1e3 * first, abs=1e-4)
    assert result.summary["order_in_plane"] == order
    assert "Couplings" in result.report()


def einstein(coupling, mu_star=0.0):
    return Eliashberg(PhononSpectrum(np.array([1.0]), np.array([coupling])), mu_star, 10.0)


def test_weak_and_strong_coupling():
    bcs, weak = BCS(0.15, 1.0), einstein(0.25)
    assert (2 * bcs.gap_at_zero / bcs.tc, bcs.tc) == pytest.approx((3.5278, 1.1339 * np.exp(-1 / 0.15)), rel=1e-4)
    assert bcs.gap(0.05 * bcs.tc) == pytest.approx(bcs.gap_at_zero)
    assert 2 * weak.edge()[0] / weak.tc == pytest.approx(3.53, abs=0.01)
    assert einstein(1e5).tc == pytest.approx(0.1827 * 1e5**0.5, rel=3e-4)
    assert einstein(0.1, 0.15).tc is None


def test_eliashberg_against_a_plain_matrix_on_both_signs_of_the_frequency():
    spectrum = PhononSpectrum(np.array([0.4, 1.0]), np.array([0.7, 0.6]))
    theory = Eliashberg(spectrum, 0.12, 6.0)

    def parts(T):
        w = np.pi * T * (2 * np.arange(-500, 500) + 1)
        kernel = sum(
            s * e**2 / (e**2 + (w[:, None] - w) ** 2)
            for e, s in zip(spectrum.energies, spectrum.strengths, strict=True)
        )
        inside = np.sqrt(np.clip((6 - np.abs(w)) / (2 * np.pi * T) + 0.5, 0, 1))
        return w, np.pi * T * kernel, np.pi * T * 0.12 * np.outer(inside, inside)

    w, kernel, repulsion = parts(theory.tc)
    matrix = (kernel - repulsion) / np.abs(w) / (1 + kernel @ np.sign(w) / w)[:, None]
    assert np.linalg.eigvals(matrix[400:600, 400:600]).real.max() == pytest.approx(1, abs=1e-4)
    (w, kernel, repulsion), half = parts(theory.tc / 2), theory.gap(theory.tc / 2)[1]
    gap = np.pad(np.append(half[::-1], half), 500 - len(half))
    sizes = np.hypot(w, gap)
    assert ((kernel - repulsion) @ (gap / sizes) / (1 + kernel @ (w / sizes) / w))[500:520] == pytest.approx(
        half[:20], abs=2e-5
    )


def test_lambda_against_the_golden_rule_and_unstable_phonons():
    model, mesh, T = chain(overlap=0), Mesh((12,)), 0.1
    dynamics = Dynamics(Response(model, mesh), soft_springs(model, 30))
    response, total = dynamics.response, 0.0
    bell = response.occupied(T)[1]
    for j, q in list(enumerate(mesh.points))[1:]:
        squares, modes = np.linalg.eigh(np.add(*dynamics.parts(q, T))[0])
        for i, k in enumerate(mesh.points):
            vertex = np.tensordot(np.exp(2j * np.pi * model.coupling.cells @ k), model.coupling.at(q)[0], 1)
            g = response.states[(i + j) % 12].conj().T @ vertex @ response.states[i]
            g = np.tensordot((modes / np.sqrt(dynamics.short.masses.repeat(3))[:, None])[model.coupling.moves].T, g, 1)
            omega = HBAR_OMEGA * np.sqrt(squares)
            total += np.sum(2 * (bell[(i + j) % 12] @ np.abs(g) ** 2 @ bell[i]) * HBAR_OMEGA**2 / (2 * omega) / omega)
    assert mode_couplings(dynamics, mesh, T).strengths.sum() == pytest.approx(total / (11 * bell.sum()))
    with pytest.raises(InputError, match="phonons are unstable"):
        mode_couplings(replace(dynamics, short=soft_springs(model, 1)), mesh, T)
