"""The text of an input of pw.x.

A run's folder in the cache is named by the hash of this text. A change of its order or spelling makes every user
repeat every run.
"""

from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from yuragi._types import Array
from yuragi.first_principles import pw_files
from yuragi.first_principles.engine import Engine, open_shell, rows
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.models.structure import Structure
from yuragi.units import RYDBERG

Keys = dict[str, Any]  # of a namelist; in &system, None takes a key away

_STARTING_MAGNETISATION = 0.5  # of full polarisation
_LEAST_U = 1e-8  # eV; at zero, no occupations are printed
_U_IN_CARD = 7, 1  # from this version on, U stands in the HUBBARD card and not in &system
_ALPHA_IN_CARD = 7, 5  # and from this one the shift α too


class _Kind(NamedTuple):
    """What pw.x calls a species. Sites are of one kind if they agree in all of these."""

    element: str
    sign: int  # of the moment
    alpha: float | None  # added to its level, eV; None for all but the one site that is shifted


def input_text(
    engine: Engine,
    projector: str,
    structure: Structure,
    *,
    control: Keys,
    system: Keys,
    electrons: Keys,
    shift: tuple[int, float] | None,
) -> str:
    """All but the k points. The three namelists get the given keys, beside those that follow from the engine.

    shift: a site, and the α in eV that is added to its level.
    """
    alphas = dict([shift]) if shift else {}
    signs = engine.signs(structure).tolist()
    sites = [_Kind(element, signs[site], alphas.get(site)) for site, element in enumerate(structure.species)]
    names = _names(sites)
    by_kind, hubbard_card = _magnetism_and_u(engine, projector, names)
    system = _basis(engine, len(sites), len(names)) | by_kind | system

    text = namelist("control", control | NAMES | {"pseudo_dir": "."})
    text += namelist("system", {key: value for key, value in system.items() if value is not None})
    text += namelist("electrons", electrons)
    if "relax" in control["calculation"]:
        text += namelist("ions", {})
    if control["calculation"] == "vc-relax":
        text += namelist("cell", {"cell_dofree": "shape"})

    lines = _crystal_cards(structure, sites, names)
    if hubbard_card:
        lines += [f"HUBBARD {{{projector}}}", *hubbard_card]
    return text + "\n".join(lines) + "\n"


def _names(sites: list[_Kind]) -> dict[_Kind, str]:
    """Of each kind, in the order in which they first occur: Ni, then Ni1, Ni2 and so on."""
    names: dict[_Kind, str] = {}
    for kind in dict.fromkeys(sites):
        earlier = sum(other.element == kind.element for other in names)
        names[kind] = f"{kind.element}{earlier or ''}"
    return names


def _basis(engine: Engine, site_count: int, kind_count: int) -> Keys:
    """The keys of &system that do not depend on the kind."""
    keys: Keys = {"ibrav": 0, "nat": site_count, "ntyp": kind_count}
    energies = {"ecutwfc": engine.cutoff, "ecutrho": engine.density_cutoff, "degauss": engine.smearing}
    keys |= {key: in_rydberg(energy) for key, energy in energies.items()}
    keys |= {"occupations": "smearing", "smearing": "mv"}
    if engine.spins is not None:
        keys["nspin"] = 2
    return keys


def _magnetism_and_u(engine: Engine, projector: str, names: dict[_Kind, str]) -> tuple[Keys, list[str]]:
    """The keys of &system for each kind, and the lines of the HUBBARD card."""
    keys: Keys = {}
    card = []
    for number, (kind, name) in enumerate(names.items(), 1):
        if kind.sign:
            keys[f"starting_magnetization({number})"] = _STARTING_MAGNETISATION * kind.sign
        if kind.element not in engine.hubbard:
            continue
        U = max(engine.hubbard[kind.element], _LEAST_U)
        if pw_files.version() < _U_IN_CARD:
            keys |= {"lda_plus_u": True, "U_projection_type": projector, f"Hubbard_U({number})": U}
        else:
            card.append(f"U {name}-{open_shell(kind.element)} {U:.10f}")
        if kind.alpha and pw_files.version() < _ALPHA_IN_CARD:
            keys[f"Hubbard_alpha({number})"] = kind.alpha
        elif kind.alpha:
            card.append(f"ALPHA {name}-{open_shell(kind.element)} {kind.alpha}")
    return keys, card


def _crystal_cards(structure: Structure, sites: list[_Kind], names: dict[_Kind, str]) -> list[str]:
    lines = ["ATOMIC_SPECIES"]
    for kind, name in names.items():
        lines.append(f"{name} {atomic_masses[atomic_numbers[kind.element]]} {kind.element}.upf")
    lines += ["CELL_PARAMETERS angstrom", *rows(structure.cell)]
    lines.append("ATOMIC_POSITIONS crystal")
    lines += [f"{names[kind]} {row}" for kind, row in zip(sites, rows(structure.positions), strict=True)]
    return lines


def mesh_card(structure: Structure, mesh: tuple[int, ...], *, through_gamma: bool) -> str:
    """A shifted mesh converges sooner, and keeps the symmetry if the axes are orthogonal."""
    metric = structure.cell @ structure.cell.T
    is_orthogonal = np.allclose(metric, np.diag(np.diag(metric)), atol=1e-6)
    may_shift = is_orthogonal and not through_gamma
    shifts = [int(may_shift and count % 2 == 0) for count in mesh]
    return f"K_POINTS automatic\n{' '.join(map(str, (*mesh, *shifts)))}\n"


def points_card(k: Array) -> str:
    """Of reduced k, (k, 3), with equal weights."""
    return f"K_POINTS crystal\n{len(k)}\n" + "".join(f"{row} 1\n" for row in rows(k))


def in_rydberg(energy: float) -> float:
    """An energy in eV, as it is written."""
    return round(float(energy) / RYDBERG, 8)
