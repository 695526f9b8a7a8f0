"""Spin models that the magnetic tests share. Couplings are typed in meV."""

from dataclasses import replace

import numpy as np

from yuragi.errors import collect_warnings
from yuragi.models import Coupling, SingleIon, Spin, SpinModel, Structure, from_couplings
from yuragi.models.bonds import Bonds

CUBIC = Structure(3 * np.eye(3), [0, 0, 0], ["Fe"])
FCC = Structure(2.085 * (1 - np.eye(3)), [0, 0, 0], ["Ni"])
BCC = Structure(1.5 * (1 - 2 * np.eye(3)), [0, 0, 0], ["Fe"])
SQUARE = Structure(np.diag([3, 3, 30]), [0, 0, 0], ["Fe"])
CHAIN = Structure(np.diag([3, 30, 31]), [0, 0, 0], ["Fe"])


def shells(structure, *values, kind="heisenberg", **options):
    pair = structure.species[:1] * 2
    rows = [Coupling(pair, 1e-3 * J, shell) for shell, J in enumerate(values, 1)]
    return replace(from_couplings(structure, rows, convention="bond", **options), kind=kind)


def with_spins(model, **traits):
    return replace(model, spins=tuple(spin._replace(**traits) for spin in model.spins))


def eight_cations(dopant):
    positions = np.indices((2, 2, 2)).reshape(3, -1).T / 2
    return Structure(4.233 * (1 - np.eye(3)[::-1]), positions, [f"{dopant}0", *(f"Ni{i}" for i in range(1, 8))])


def random_magnet(seed, size=2, *, tensors=0.3, single_ion=0.5, field=0.0, mean=0.0):
    """No symmetry at all."""
    rng = np.random.default_rng(seed)
    structure = Structure(4 * np.eye(3) + rng.normal(0, 0.3, (3, 3)), rng.uniform(-1, 2, (size, 3)), "ABCDE"[:size])
    steps = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0)]
    rows = np.array([(a, b, *R) for a in range(size) for b in range(size) for R in steps + [(0, 0, 0)] * (a < b)])
    local = [SingleIon().plus_quadratic(1e-3 * single_ion * rng.normal(size=(3, 3))) for _ in range(size)]
    local = [own.plus_cubic(*1e-3 * single_ion * rng.normal(size=2)) for own in local]
    local = [own.plus_uniaxial(0, rng.normal(size=3), 1e-3 * single_ion) for own in local]
    spins = [Spin(a, "ABCDE"[a], 1.0, 1.5 + a, 1 + a / 2, local[a]) for a in range(size)]
    values = 1e-3 * rng.normal(mean, 1, len(rows)), 1e-3 * tensors * rng.normal(size=(len(rows), 3, 3))
    model = SpinModel.of(structure, spins, Bonds(rows[:, :2], rows[:, 2:]), *values)
    return replace(model, field=tuple(field * rng.normal(size=3)))


def order_job(**spins):
    couplings = [{"pair": ["Fe", "Fe"], "shell": 1, "J": "10 meV"}]
    return {
        "task": "magnetic-order",
        "methods": ["mean-field"],
        "structure": {"cell": CUBIC.cell.tolist(), "sites": [{"label": "Fe", "position": [0, 0, 0]}]},
        "spins": {"convention": "bond", "couplings": couplings} | spins,
    }


def along(*couplings, structure=CUBIC):
    """From pairs of J and R."""
    rows = [Coupling(structure.species[:1] * 2, 1e-3 * J, R=tuple(R)) for J, R in couplings]
    return from_couplings(structure, rows, convention="bond")


def warnings_of(function, *arguments, **options):
    """What a call returns, and its warnings as one text."""
    with collect_warnings() as warnings:
        return function(*arguments, **options), " ".join(warnings)
