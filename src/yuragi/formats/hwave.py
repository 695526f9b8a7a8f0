"""The Wannier90-like input files of H-wave.

The Transfer file and the file of each term of the interaction look like an `_hr.dat` without its zeros, and
`hopping_files` reads them. `hwave_input` reads the `input.toml` that names them all. The Geometry file is:

    3.8  0.0  0.0       the three lattice vectors, Å
    0.0  3.8  0.0
    0.0  0.0  6.0
    2                   the number of orbitals
    0.0  0.0  0.0       the fractional position of each
    0.5  0.0  0.0
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.hopping_files import HERMITIAN_TOLERANCE, Table, read_hwave_table
from yuragi.formats.hwave_input import TERMS, is_input, read_hwave_input
from yuragi.formats.text import Lines
from yuragi.models import inferred_geometry, sites
from yuragi.models.idealisation import idealised
from yuragi.models.interaction import Interaction, Shell, warn_of_unit
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import POSITION_TOLERANCE, Structure
from yuragi.models.symmetry_search import EXACT
from yuragi.models.tight_binding import TightBinding, warn_of_units

_SAME_CELL = 0.01  # Å; between the Geometry file and a structure that is given, so that either may be rounded


class _Geometry(NamedTuple):
    """What a Geometry file holds."""

    name: str  # its path as the caller wrote it, for the messages
    cell: Array  # (3, 3), Å
    centres: Array  # (orbital, 3), fractional


class _Couplings(NamedTuple):
    """The on-site interaction between pairs of orbitals, each (orbital, orbital), eV."""

    opposite_spins: Array  # between densities: U on the diagonal, and U′ off it
    parallel_spins: Array  # between densities: U′ − J
    spin_flip: Array  # J
    pair_hopping: Array  # J′


def read_hwave(
    transfer: PathName,
    geometry: PathName | None = None,
    *,
    orbitals: Sequence[str] | None = None,
    structure: Structure | None = None,
    electrons: float | None = None,
    check_spinors: bool = True,
    idealise: bool | float | None = True,
) -> TightBinding:
    """The model of H-wave's Transfer file.

    transfer: that file; or H-wave's `input.toml` or its folder, which also give the geometry and the filling.
    geometry: the Geometry file. Orbitals with one position in it share a site.
    orbitals: a name `"site:name"` for each orbital, in file order.
    structure: the atoms, on which the orbitals are then placed.
    electrons: per cell, of both spins.
    check_spinors: refuse orbitals that turn out to include spin.
    idealise: how far the sites of the Geometry file may be moved to gain symmetry, in Å; False leaves them.
    """
    path = Path(transfer)
    run = read_hwave_input(path) if is_input(path) else None
    if run:
        path = run.transfer
        geometry = geometry or run.geometry
    table = read_hwave_table(path)
    geometry_file = None
    lattice = structure
    if geometry is not None:
        geometry_file = _read_geometry(geometry)
        table = _of_size(table, len(geometry_file.centres), geometry_file.name, may_drop=run is not None)
        lattice = _lattice(geometry_file, structure)

    model = _unplaced(table, lattice)
    warn_of_units(model, path.name)
    if check_spinors:
        check_not_spinors(model, path, 10 * EXACT, vouched=geometry is not None)

    if geometry_file:
        model = _placed(model, geometry_file.centres, structure, idealise, path.name)
    else:
        model = _without_geometry(model, structure, path.name, is_named=bool(orbitals))
    if orbitals:
        with located("orbitals"):
            model = sites.name_orbitals(model, orbitals)
    if model.structure.is_placeholder:
        model, _ = inferred_geometry.with_inferred_sites(model, None, path.name)

    if run and electrons is None:
        electrons = run.electrons_in(model.size)
    return model.with_electrons(electrons)


def _read_geometry(path: PathName) -> _Geometry:
    lines = Lines(Path(path))
    lines.all = [" ".join(text.partition("#")[0].split()[:3]) for text in lines.all]  # H-wave takes three numbers
    cell = lines.table(3, 3, "the lattice vectors")
    count = int(lines.integers(1, "the number of orbitals", least=1)[0])
    centres = lines.table(count, 3, "the fractional positions of the orbitals")
    return _Geometry(str(path), cell, centres)


def _lattice(geometry: _Geometry, structure: Structure | None) -> Structure:
    """The structure that is given, which must have the cell of the Geometry file; or else that cell alone."""
    if structure is None:
        with located(geometry.name):
            return sites.bare_lattice(geometry.cell)
    if np.abs(structure.cell - geometry.cell).max() > _SAME_CELL:
        raise InputError(f"the cell of [structure] is not that of {geometry.name}. Give the same, or leave it out.")
    return structure


def _unplaced(table: Table, lattice: Structure | None) -> TightBinding:
    """The hoppings on their lattice, or on a placeholder, with numbered orbitals that have no sites."""
    table.require_hermitian()
    cells, hoppings = table.hermitian()
    lattice = lattice or inferred_geometry.placeholder_structure(cells, hoppings)
    return TightBinding(lattice, sites.unplaced_orbitals(sites.numbered_names(table.size)), cells, hoppings)


def _placed(
    model: TightBinding, centres: Array, structure: Structure | None, idealise: bool | float | None, name: str
) -> TightBinding:
    """The model with its orbitals on the given atoms, or else on the sites that their centres, (orbital, 3), make."""
    if structure:
        return sites.place_orbitals(model, centres, structure)
    model = sites.place_orbitals(model, centres, same_centre=POSITION_TOLERANCE)
    model = replace(model, structure=idealised(model.structure, idealise, "model"))
    cure = "H-wave's solvers do not use the geometry, so it may be nominal. Correct it, or leave it out."
    inferred_geometry.warn_of_hidden_symmetry(model, name, cure)
    return model


def _without_geometry(model: TightBinding, structure: Structure | None, name: str, *, is_named: bool) -> TightBinding:
    """The model with its orbitals placed if there is no choice, unless the user's names are going to place them."""
    if structure is None:
        warn(
            f"{name} comes with no geometry. Its symmetry is inferred from the hoppings; lengths, angles and the "
            "names of k-points are nominal."
        )
    return model if is_named else sites.on_only_site(model, structure)


def _of_size(table: Table, size: int, source: str, *, may_drop: bool = False) -> Table:
    """The table for `size` orbitals. H-wave takes that number from the geometry, and drops hoppings beyond it.

    source: what gives that number, for a refusal.
    may_drop: rows beyond it are dropped with a warning, and not refused.
    """
    name = table.path.name
    if table.size < size:
        warn(f"{name} has {table.size} of the {size} orbitals. As in H-wave, the others get no term.")
    is_inside = table.element_orbitals.max(axis=1) < size
    if is_inside.all():
        return replace(table, size=size)
    if not may_drop:
        has_spin = table.size == 2 * size
        hint = " Spin-orbit models, with two spin states to an orbital, are not supported." if has_spin else ""
        raise InputError(f"{source}: {size} orbitals, but {table.path} has {table.size}. They must agree.{hint}")
    warn(f"{name} has rows beyond the geometry's {size} orbitals. As in H-wave, they are dropped.")
    return replace(
        table, size=size, indices=table.indices[is_inside], values=table.values[is_inside], lines=table.lines[is_inside]
    )


def read_hwave_interaction(
    model: TightBinding,
    *paths: PathName,
    coulomb_intra: PathName | None = None,
    coulomb_inter: PathName | None = None,
    hund: PathName | None = None,
    exchange: PathName | None = None,
    ising: PathName | None = None,
    pair_hop: PathName | None = None,
) -> Interaction:
    """The on-site interaction in H-wave's files, which must be the same for every direction of spin.

    model: the one whose orbitals the files count.
    paths: H-wave's `input.toml` or its folder; or files of U, on the diagonal, and of U′, off it.
    coulomb_intra, coulomb_inter, hund, exchange, ising, pair_hop: the files of these terms, as UHFk reads them.

    Kanamori's J is `hund` and `exchange` together, and J′ is `pair_hop`.
    """
    by_term = {
        "CoulombIntra": coulomb_intra,
        "CoulombInter": coulomb_inter,
        "Hund": hund,
        "Ising": ising,
        "Exchange": exchange,
        "PairHop": pair_hop,
    }
    files = [(term, Path(path)) for term, path in by_term.items() if path]
    mode = "UHFk"
    for path in map(Path, paths):
        if is_input(path):
            run = read_hwave_input(path)
            files += run.interactions
            mode = run.mode
        else:
            files.append(("CoulombInter", path))
    if not files:
        raise InputError("no file of H-wave's interactions is named. Name one, or give U by `kanamori`.")
    return interaction_of(model, files, mode)


def interaction_of(model: TightBinding, files: Sequence[tuple[str, Path]], mode: str) -> Interaction:
    """The interaction of these terms and files, as H-wave's solver builds it.

    model: the one whose orbitals the files count.
    files: each with the name of its term among TERMS.
    mode: that solver, "UHFk" or "RPA".

    Over ordered pairs of orbitals, and in normal order,

    H = Σ_a U n_a↑ n_a↓ + ½ Σ_ab [V n_a n_b − J_Hund Σ_σ n_aσ n_bσ + J_Ising S^z_a S^z_b − J_Ex (S⁺_a S⁻_b + h.c.)]
        + Σ_ab J_PH c†_a↑ c†_a↓ c_b↓ c_b↑.

    The manual lacks the ½ and the minus signs.
    """
    terms = {term: np.zeros((model.size, model.size)) for term in TERMS}
    for term, path in files:
        terms[term] += _on_site(model, term, path)
    path_of_term = dict(files)
    _refuse_unsupported_terms(terms, path_of_term, mode)

    ising = terms["Ising"] * (1 if mode == "RPA" else 1 / 4)  # RPA takes σ^z σ^z, and UHFk S^z S^z
    couplings = _Couplings(
        opposite_spins=terms["CoulombIntra"] + terms["CoulombInter"] - ising,
        parallel_spins=terms["CoulombInter"] - terms["Hund"] + ising,
        spin_flip=terms["Exchange"],
        pair_hopping=terms["PairHop"],
    )
    paths = [path for _, path in files]
    _require_no_easy_axis(couplings, paths[-1])
    shells = _shells(couplings, model.sites)
    if not shells:
        raise InputError(f"{paths[0]}: every interaction in it is zero. Give U in [interaction] instead.")
    note("interaction", f"It is H-wave's {', '.join(path_of_term)}, as its {mode} reads them.")
    return Interaction(shells)


def _refuse_unsupported_terms(terms: dict[str, Array], path_of_term: dict[str, Path], mode: str) -> None:
    if terms["PairLift"].any():
        raise InputError(f"{path_of_term['PairLift']}: PairLift does not conserve the spin, and is not supported.")
    if mode == "UHFk" and _off_diagonal(terms["CoulombIntra"]).any():
        raise InputError(
            f"{path_of_term['CoulombIntra']}: CoulombIntra joins two orbitals, which H-wave's UHFk passes over and its "
            "RPA applies to opposite spins alone. Put U′ in CoulombInter."
        )


def _off_diagonal(matrix: Array) -> Array:
    return matrix - np.diag(matrix.diagonal())


def _require_no_easy_axis(couplings: _Couplings, path: Path) -> None:
    """No direction of spin is special if parallel spins gain just as much as the spin flip is strong."""
    gain = couplings.opposite_spins - couplings.parallel_spins
    anisotropy = np.abs(_off_diagonal(gain - couplings.spin_flip))
    if anisotropy.max() > HERMITIAN_TOLERANCE:
        a, b = np.unravel_index(anisotropy.argmax(), anisotropy.shape)
        raise InputError(
            f"{path}: between orbitals {a + 1} and {b + 1}, Hund and Ising favour parallel spins by {gain[a, b]:g} eV, "
            f"but Exchange is {couplings.spin_flip[a, b]:g} eV. An interaction with an easy axis of spin is not "
            "supported. Make the two equal, as in Kanamori's J."
        )


def _shells(couplings: _Couplings, site_of_orbital: Array) -> tuple[Shell, ...]:
    """The orbitals of each site that interact, with their tensor. With no easy axis, it implies `parallel_spins`."""
    strengths = np.abs(couplings.opposite_spins) + np.abs(couplings.spin_flip) + np.abs(couplings.pair_hopping)
    interacts = strengths.any(axis=1)  # (orbital,)
    shells = []
    for site in dict.fromkeys(site_of_orbital[interacts]):
        members = np.flatnonzero((site_of_orbital == site) & interacts)
        block = np.ix_(members, members)
        a, b = np.indices((len(members),) * 2)
        u = np.zeros((len(members),) * 4)  # eV
        u[a, b, a, b] += couplings.opposite_spins[block]
        u[a, b, b, a] += couplings.spin_flip[block]
        u[a, a, b, b] += couplings.pair_hopping[block]
        shells.append(Shell(tuple(members), u))
    return tuple(shells)


def _on_site(model: TightBinding, term: str, path: Path) -> Array:
    """The strengths of one term between the orbitals of a site, (orbital, orbital), symmetric, eV."""
    table = _of_size(read_hwave_table(path), model.size, "the model")
    a, b = table.element_orbitals.T
    is_in_home_cell = ~table.element_cells.any(axis=1)
    is_on_site = is_in_home_cell & (model.sites[a] == model.sites[b]) & (model.sites[a] >= 0)
    off_site_lines = table.lines[~is_on_site & (table.values != 0)]
    if len(off_site_lines):
        raise InputError(
            f"{path}:{off_site_lines[0]}: this is an off-site interaction, of the kind {term}, and FLEX here "
            "treats on-site ones only. Remove such lines; orbitals share a site if the geometry file gives them one "
            "position."
        )
    complex_lines = table.lines[np.abs(table.values.imag) > HERMITIAN_TOLERANCE]
    if len(complex_lines):
        raise InputError(f"{path}:{complex_lines[0]}: a complex {term} is not supported. Use real orbitals.")

    strengths = np.zeros((model.size, model.size))
    strengths[a[is_on_site], b[is_on_site]] = table.values.real[is_on_site]
    if np.abs(strengths - strengths.T).max() > HERMITIAN_TOLERANCE:
        warn(f"{path.name} differs between (a, b) and (b, a). As in H-wave's UHFk, the mean holds: list both.")
    warn_of_unit(f"{term} of {path.name}", strengths)
    return (strengths + strengths.T) / 2
