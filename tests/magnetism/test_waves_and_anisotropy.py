from dataclasses import replace

import numpy as np
import pytest
from magnets import CHAIN, CUBIC, FCC, random_magnet, shells, with_spins

import yuragi
from yuragi import InputError, examples
from yuragi.magnetism import dipolar_tensors, fit_anisotropy, spin_waves
from yuragi.models import Coupling, SingleIon, Structure, Supercell, from_couplings
from yuragi.numerics.ewald import ewald_dipoles
from yuragi.units import BOHR_MAGNETON, DIPOLAR


def test_nio_against_the_closed_form():
    n, x, hard, easy = np.ones(3), np.array([1, 1, -2]), 0.3e-3, 0.05e-3
    model = with_spins(
        shells(FCC, 1.37, -19.01), length=1.5, anisotropy=SingleIon().plus_uniaxial(-hard, n).plus_uniaxial(easy, x)
    )
    waves, q = spin_waves(model), np.random.default_rng(0).random((6, 3))
    J, Q = lambda q: model.fourier(q)[:, 0, 0].real, np.full(3, 0.5)
    assert abs(waves.direction @ x) == pytest.approx(6**0.5)

    def branch(q):
        return np.sqrt((J(Q) - J(q) + 2 * easy + 2 * hard) * (J(Q) - J(q + Q) + 2 * easy)) / 1.5

    explicit = spin_waves(model, [1, -1], Supercell([[2, 0, 0], [1, 1, 0], [1, 0, 1]]))
    assert explicit.energies(q) == pytest.approx(np.sort([branch(q), branch(q + Q)], axis=0).T, rel=1e-7)


def test_the_resonance_of_nio_from_its_dipoles(tmp_path):
    result = yuragi.run(examples.copy("nio-waves", tmp_path)[0])
    summary = result.summary
    assert summary["resonance_THz"] == pytest.approx([0, 1.261], abs=1e-3)
    assert summary["exchange_field_T"] == pytest.approx(914.2, abs=0.1)
    assert summary["band_top_meV"] == pytest.approx(118.2, abs=0.15)
    assert "Dispersion" in result.report()


def test_a_ferromagnet_with_a_field_and_d_along_its_moment():
    row = Coupling(("Fe", "Fe"), 1e-3, R=(1, 0, 0), D=(0, 0, 1e-4))
    model = replace(with_spins(from_couplings(CHAIN, [row], convention="bond"), length=2, moment=4), field=(0, 0, 3))
    k = np.array([0.7, -0.7])
    expected = (2e-3 * (1 - np.cos(k)) + 2e-4 * np.sin(k)) / 2 + 2 * BOHR_MAGNETON * 3
    assert spin_waves(model).energies(np.outer(k / (2 * np.pi), [1, 0, 0]))[:, 0] == pytest.approx(expected)


def test_a_ferrimagnet_with_no_symmetry_against_its_equations_of_motion():
    model, signs = random_magnet(7, size=3, single_ion=0, mean=4), np.array([1, -1, 1])
    flat = model.tensors * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])  # so that ±z is at rest
    spins = tuple(
        s._replace(anisotropy=SingleIon().plus_quadratic(np.diag([4e-3, 6e-3, 0])).plus_cubic(1e-3, 2e-3))
        for s in model.spins
    )
    model = replace(
        model,
        spins=spins,
        tensors=flat,
        exchange=model.exchange * signs[model.bonds.ends].prod(axis=1),
        field=(0, 0, 2),
    )
    large = model.repeated(Supercell([3, 1, 1]))
    rest, h = np.outer(np.tile(signs, 3), [0, 0, 1.0]), 1e-5
    steps = h * np.eye(27).reshape(27, 9, 3)

    def velocity(e):
        gradient = np.reshape([large.energy(e + step) - large.energy(e - step) for step in steps], (9, 3)) / (2 * h)
        return (np.cross(e, gradient) / large.lengths("")[:, None]).ravel()

    jacobian = np.array([velocity(rest + step) - velocity(rest - step) for step in steps]) / (2 * h)
    expected = np.sort(np.linalg.eigvals(jacobian).imag)[-9:]
    found = spin_waves(model, signs, direction=[0, 0, 1]).energies(np.outer(np.arange(3) / 3, [1, 0, 0]))
    assert np.sort(found.ravel()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (shells(CUBIC, -1), {"pattern": [1]}, "unstable"),
        (shells(CHAIN, 1, -1), {}, "spiral"),
        (replace(with_spins(shells(CUBIC, -1), moment=2), field=(0, 0, 5)), {}, "unstable"),
        (replace(with_spins(shells(CUBIC, -1), moment=2), field=(0, 0, 5)), {"direction": [1, 0, 0]}, "cant"),
        (shells(CUBIC, 1, substitute={"Fe": {"Mg": 0.1}}), {}, "random alloys"),
    ],
)
def test_what_spin_waves_cannot_treat(model, options, reason):
    with pytest.raises(InputError, match=reason):
        spin_waves(with_spins(model, length=1), **options)


def test_the_dipole_sum_of_type_two_order():
    cell = Supercell([[2, 0, 0], [1, 1, 0], [1, 0, 1]]).repeat(FCC)
    values, axes = np.linalg.eigh(dipolar_tensors(cell, np.array([2.0, -2.0]))[0])
    assert values / (2 * DIPOLAR / 4.17**3) == pytest.approx([-14.46059, -14.46059, 28.92118], abs=1e-5)
    assert np.abs(axes[:, 2]) == pytest.approx(np.full(3, 3**-0.5))
    assert pytest.approx(0.0536815e-3, rel=1e-6) == DIPOLAR


def test_the_dipole_sum_of_a_spherical_sample_against_a_direct_sum():
    rng = np.random.default_rng(2)
    structure = Structure(4 * np.eye(3) + rng.normal(0, 0.4, (3, 3)), [[0, 0, 0], [0.4, 0.5, 0.6]], "AB")
    moments = np.array([2.0, -0.7])
    r = ((np.indices((61,) * 3).reshape(3, -1).T - 30)[:, None] + structure.positions) @ structure.cell
    d = np.linalg.norm(r, axis=2)
    d[d == 0] = np.inf
    weights = moments * np.exp(-((d / 55) ** 6)) / d**3  # a sphere with a soft edge
    direct = weights.sum() * np.eye(3) - 3 * np.einsum("cj,cja,cjb->ab", weights / d**2, r, r)
    assert dipolar_tensors(structure, moments)[0] == pytest.approx(DIPOLAR * direct, abs=1e-5 * DIPOLAR)
    parts = structure.cell, structure.positions, moments
    assert ewald_dipoles(*parts, eta=0.3) == pytest.approx(ewald_dipoles(*parts, eta=1.1), abs=1e-12)


def test_anisotropy_constants_from_three_directions():
    directions, K1, K2 = np.array([[0, 0, 1], [1, 1, 1], [1, 1, 0]]), 3.0, -5.0
    assert fit_anisotropy(
        directions, 7 + np.array([0, K1 / 3 + K2 / 27, K1 / 4]), ["K1", "K2"]
    ).fit.values == pytest.approx([K1, K2])
    assert fit_anisotropy(directions, np.array([0, -2 / 3, -1 / 3]), ["K"], [1, 1, 1]).fit.values == pytest.approx([1])
    with pytest.raises(InputError, match="only K1"):
        fit_anisotropy(directions[[0, 2]], np.zeros(2), ["K1", "K2"])


def test_the_anisotropy_task_with_a_table_and_a_film(tmp_path):
    theta = np.arange(0, 91, 15)
    energies = 2 * np.sin(np.radians(theta)) ** 2 - 0.5 * np.sin(np.radians(theta)) ** 4
    rows = "".join(
        f"{angle};45;{energy:.9f}\r\n".replace(".", ",") for angle, energy in zip(theta, energies, strict=True)
    )
    (tmp_path / "scan.csv").write_text(f"My scan\r\n\r\nTheta;Phi;Energy (meV)\r\n{rows}", encoding="utf-16")
    structure = {"cell": CUBIC.cell.tolist(), "sites": [{"label": "Fe", "position": [0, 0, 0]}]}
    job = {"task": "anisotropy", "energies": str(tmp_path / "scan.csv"), "terms": ["K", "K4"], "structure": structure}
    result = yuragi.run(job | {"dipolar": {"moments": [2], "demagnetising": [0, 0, 1]}})
    assert result.summary["K_meV"] == pytest.approx({"K": 2, "K4": -0.5})
    assert result.summary["easy_direction"] == [0, 0, 1]
    assert result.summary["dipolar"]["K_meV"] == pytest.approx(1e3 * 2 * np.pi * DIPOLAR * 4 / 27)  # μ₀M²/2
    assert "Dipolar energy" in result.report()
