"""Tyablikov's zone integral where it is hard, against integrals that are exact along one axis or more."""

from itertools import pairwise

import numpy as np
import pytest
from magnets import CUBIC, FCC, along, shells, warnings_of, with_spins
from scipy.integrate import quad
from scipy.special import ellipkm1, ive

from yuragi.magnetism import decoupling, mean_field, tyablikov
from yuragi.magnetism.landscape import Landscape
from yuragi.models import Coupling, SingleIon, Structure, Supercell, from_couplings
from yuragi.numerics.cubature import Boxes, integrate

X, Y, Z = np.eye(3, dtype=int).tolist()
WATSON = 1.516386059


def agrees(model, integral, rel):
    """`integral` is ⟨1/(J(Q) − J(q))⟩ in 1/meV. The stated error must cover the true one."""
    result, warnings = warnings_of(tyablikov, model)
    assert abs(result.temperature - 1e-3 / (3 * integral)) < result.error < rel * result.temperature
    assert result.temperature < mean_field(model).temperature
    assert not warnings


def test_the_cubature_is_exact_to_degree_seven():
    def powers(points):
        x, y, z = points.T
        return np.column_stack([x**7, x**2 * y**2 * z**3, y**4 * z**2])

    result = integrate(powers, Boxes.grid(np.zeros(3), np.ones(3), np.ones(3, int)), lambda points: np.inf)
    assert result.values == pytest.approx([1 / 8, 1 / 36, 1 / 15], rel=1e-12)


@pytest.mark.parametrize("couplings", [(-1, -1, 1e-4), (1, 1, -1e-7), (-1, 1e-5, 1e-5), (1, -1e-2, 1e-4)])
def test_layers_and_chains_against_bessel_functions(couplings):
    sizes = np.abs(couplings)
    t = np.geomspace(1e-7, 1e13, 3000)
    arguments = 2 * sizes[:, None] * t
    bessels = np.where(arguments < 1e8, ive(0, arguments.clip(max=1e8)), (2 * np.pi * arguments) ** -0.5)
    tail = 2 / np.sqrt((4 * np.pi) ** 3 * sizes.prod() * t[-1])
    integral = np.trapezoid(t * bessels.prod(axis=0), np.log(t)) + tail
    agrees(along(*zip(couplings, (X, Y, Z), strict=True)), integral, 3e-3)


@pytest.mark.parametrize("shifted", [3e-3, 1e-4])
def test_shifted_layers_against_an_elliptic_integral(shifted):
    def over_y_and_z(x):
        below, above = (2 * np.cos(x / 2) - shifted) ** 2, (2 * np.cos(x / 2) + shifted) ** 2
        return 2 / np.pi * ellipkm1(below * (above + 4) / (above * (below + 4))) / np.sqrt(above * (below + 4))

    pole = 2 * np.arccos(shifted / 2)
    edges = np.array([0, *(pole - np.geomspace(1, shifted, 8)), pole, np.pi])
    integral = sum(quad(over_y_and_z, *ends)[0] for ends in pairwise(edges)) / np.pi
    model = along((-1, X), (-1, Y), (shifted, Z), (shifted, [1, 0, 1]))
    agrees(model.repeated(Supercell([[1, 1, 0], [0, 1, 1], [1, 0, 1]])), integral, 1e-2)


def test_soft_lines_across_the_cell_against_residues():
    """The fcc antiferromagnet is degenerate along the cubic axes, which a small J2 lifts."""
    second = 3e-3

    def integral(n):
        x, y = np.cos((np.indices((n, n)) + 0.5) * np.pi / n)
        a, b, c = -4 * second, 4 * (x + y), 4 + 4 * x * y + 4 * second * (3 - x**2 - y**2)  # in powers of cos z
        root = np.sqrt(b**2 - 4 * a * c + 0j)
        poles = np.array([-b + root, -b - root]) / (2 * a)
        means = -1 / (poles * np.sqrt(1 - poles**-2))
        return ((means[0] - means[1]) / root).real.mean()

    agrees(shells(FCC, -1, second), 2 * integral(600) - integral(300), 3e-3)


def test_a_maximum_with_no_curvature_along_one_axis_still_orders():
    def over_x_and_y(z):
        gap = (1 - np.cos(z)) ** 2
        return 2 / np.pi * ellipkm1(gap * (gap + 8) / (gap + 4) ** 2) / (gap + 4)

    agrees(along((1, X), (1, Y), (1, Z), (-0.25, [0, 0, 2])), quad(over_x_and_y, 0, np.pi)[0] / np.pi, 1e-2)


def test_a_line_of_soft_modes_gives_zero_and_says_why():
    stacked = along((-1, X), (-1, Y), (-1, [1, 1, 0]), (0.1, Z), (0.1, [1, 0, 1]), (0.1, [1, 1, 1]))
    result, warnings = warnings_of(tyablikov, stacked)
    assert result.temperature == 0
    assert "frustration" in warnings


def test_layers_that_cannot_order_do_not_hide_a_lattice_that_can():
    structure = Structure(CUBIC.cell, [[0, 0, 0], [0.5, 0.5, 0.5]], ["Fe", "Gd"])
    rows = [Coupling(("Fe", "Fe"), 3e-3, R=X), Coupling(("Fe", "Fe"), 3e-3, R=Y), Coupling(("Gd", "Gd"), 1e-3, 1)]
    agrees(from_couplings(structure, rows, convention="bond"), WATSON / 6, 1e-3)


def test_the_integral_finds_a_maximum_that_the_search_missed(monkeypatch):
    model = along((1, X), (1, Y), (1, Z), (-0.4, [0, 0, 2]))
    expected = tyablikov(model)
    search = Landscape._candidates
    monkeypatch.setattr(Landscape, "_candidates", lambda self: search(self) if self.hints else np.zeros((1, 3)))
    assert tyablikov(model).temperature == pytest.approx(expected.temperature, abs=expected.error)


def test_an_integral_that_is_cut_short_is_warned_of(monkeypatch):
    monkeypatch.setattr(decoupling, "_MOST_SECONDS", 0)
    monkeypatch.setattr(decoupling, "_EASY_POINTS", 1e3)
    assert "has not converged" in warnings_of(tyablikov, along((-1, X), (-1, Y), (1e-4, Z)))[1]


@pytest.mark.parametrize(("between_layers", "is_warned"), [(1, False), (1e-5, True)])
def test_anisotropy_is_warned_of_where_it_would_matter(between_layers, is_warned):
    model = with_spins(along((1, X), (1, Y), (between_layers, Z)), anisotropy=SingleIon().plus_uniaxial(1e-5, Z))
    assert ("anisotropy" in warnings_of(tyablikov, model)[1]) == is_warned
