"""Numbers from independent solvers, and convergence where it is hard."""

import baseline
import jobs
import pytest
from materials import random_model, square

import yuragi
from yuragi.models import Mesh, kanamori
from yuragi.superconductivity import FlexSettings, self_consistency, solve_flex, solve_gap


def solved(job):
    summary = yuragi.run(job).summary
    return summary, (summary["mu_eV"], summary["stoner"])


def test_the_square_lattice_with_its_lower_gaps():
    state = solve_flex(square(), kanamori(square(), 4), Mesh((24, 24)), 0.1, FlexSettings(hartree_fock="none"))
    pairing = solve_gap(state)
    assert (state.mu, state.stoner, *state.stoner_q) == pytest.approx((-0.67124, 0.94308, 0.5, 0.5, 0), abs=3e-5)
    assert state.self_energy()[12 * 24, 0, 0, 0] == pytest.approx(-0.27699 - 0.58820j, abs=3e-5)
    gaps = [*pairing.singlet[:2], pairing.triplet[0]]
    assert [gap.eigenvalue for gap in gaps] == pytest.approx([0.45653, 0.20230, 0.17471], abs=3e-5)
    labels = [(gap.irrep, gap.degeneracy, gap.frequency_parity) for gap in gaps]
    assert labels == [("B1g", 1, "even"), ("Eu", 2, "odd"), ("A1g", 1, "odd")]
    assert pairing.even_frequency("triplet").irrep == "Eu"


@pytest.mark.parametrize(
    ("compound", "conventions", "expected"),
    [
        ("Hg", {}, (5.31231, 0.97446, 0.89538)),
        ("La", {"second_order": "takimoto"}, (5.83932, 0.98829, 0.28465)),
        ("La", {"second_order": "twice"}, (6.14060, 0.97245, 0.17256)),
        ("Hg", {"hartree_fock": "none"}, (-0.36333, 0.97774, 0.82726)),
        ("La", {"second_order": "takimoto", "hartree_fock": "none"}, (0.69360, 0.95639, 0.19528)),
        ("La", {"subtract_static": True}, (-0.07353, 0.98924, 0.53778)),
    ],
)
def test_every_convention_on_the_cuprates(compound, conventions, expected):
    summary, normal = solved(jobs.two_orbital(compound) | {"flex": conventions})
    d_wave = next(gap["eigenvalue"] for gap in summary["singlet"]["solutions"] if gap["irrep"] == "B1g")
    assert (*normal, d_wave) == pytest.approx(expected, abs=1e-4)
    assert conventions.items() <= summary["conventions"].items()


def test_the_plain_baseline_agrees_on_a_model_with_no_symmetry():
    model, mesh = random_model([0, 0], seed=3), Mesh((5, 4))
    interaction = kanamori(model, 2.0, J=0.3, J_prime=0.1)
    state = solve_flex(model, interaction, mesh, 0.15, FlexSettings(tolerance=1e-8))
    pairing, hamiltonian = solve_gap(state), model.hamiltonian(mesh.points).reshape(5, 4, 1, 2, 2)
    plain = baseline.solve(hamiltonian, interaction.shells[0].u, model.electrons, baseline.Grid(0.15, 15, 1e-7), 1e-8)
    found = state.mu, state.stoner, pairing.singlet[0].eigenvalue, pairing.triplet[0].eigenvalue
    assert found == pytest.approx((plain.mu, plain.stoner, plain.singlet, plain.triplet), abs=1e-6)


@pytest.fixture
def hard():
    """Here unguarded Anderson mixing ends on a solution with Im Σ > 0, whose Stoner factor is 0.934."""
    changes = {"temperature": "0.03 eV", "interaction": {"U": 4, "J": 0.4}, "flex": {"hartree_fock": "change"}}
    return jobs.two_orbital("La") | changes


def test_every_fall_back_reaches_the_same_causal_solution(hard, monkeypatch):
    converge, found = self_consistency.Loop.converge, {}
    for broken in [], [self_consistency.FAST], [self_consistency.FAST, self_consistency.DAMPED]:

        def failing(loop, state, mixing, broken=broken, **options):
            return None if mixing in broken else converge(loop, state, mixing, **options)

        monkeypatch.setattr(self_consistency.Loop, "converge", failing)
        summary, normal = solved(hard)
        found[summary["convergence"]["strategy"]] = normal
    assert list(found) == ["Anderson", "damped steps", "ramping the interaction"]
    for normal in found.values():
        assert normal == pytest.approx(found["ramping the interaction"], abs=1e-4)


def test_a_warm_start_saves_passes_and_changes_nothing():
    model, interaction = square(0.2), kanamori(square(), 5)
    start = solve_flex(model, interaction, Mesh((12, 12)), 0.06).warm_start()
    cold, warm = (solve_flex(model, interaction, Mesh((16, 16)), 0.05, start=each) for each in (None, start))
    assert len(warm.history) < len(cold.history)
    assert (warm.mu, warm.stoner) == pytest.approx((cold.mu, cold.stoner), abs=3e-5)
