"""The Wannier90-like input files of H-wave."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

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
from yuragi.models.tight_binding import Orbital, TightBinding, warn_of_units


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
        path, geometry = run.transfer, geometry or run.geometry
    table = read_hwave_table(path)
    if geometry is not None:
        cell, centres = _read_geometry(Path(geometry))
        table = _of_size(table, len(centres), f"{geometry}", may_drop=run is not None)
        if structure and np.abs(structure.cell - cell).max() > 0.01:
            raise InputError(f"the cell of [structure] is not that of {geometry}. Give the same, or leave it out.")
        with located(geometry):
            lattice = structure or Structure(cell, np.zeros(3), ("A",))
    table.require_hermitian()
    cells, hoppings = table.hermitian()
    if geometry is None:
        lattice = structure or inferred_geometry.placeholder_structure(cells, hoppings)
    model = TightBinding(lattice, tuple(Orbital(None, f"w{a}") for a in range(1, table.size + 1)), cells, hoppings)
    warn_of_units(model, path.name)
    if check_spinors:
        check_not_spinors(model, path, 10 * EXACT, vouched=geometry is not None)

    if geometry is not None and structure:
        model = sites.place_orbitals(model, centres, structure)
    elif geometry is not None:
        model = sites.place_orbitals(model, centres, None, POSITION_TOLERANCE)
        model = replace(model, structure=idealised(model.structure, idealise, "model"))
        cure = "H-wave's solvers do not use the geometry, so it may be nominal. Correct it, or leave it out."
        inferred_geometry.warn_of_hidden_symmetry(model, path.name, cure)
    elif structure is None:
        warn(
            f"{path.name} comes with no geometry. Its symmetry is inferred from the hoppings; lengths, angles and the "
            "names of k-points are nominal."
        )
    with located("orbitals"):
        if orbitals:
            model = sites.name_orbitals(model, orbitals)
        elif geometry is None:
            model = sites.on_only_site(model, structure)
    if model.structure.is_placeholder:
        model = inferred_geometry.with_inferred_sites(model, None, path.name)[0]
    if run and electrons is None:
        electrons = run.electrons if run.filling is None else 2 * model.size * run.filling
    return model.with_electrons(electrons)


def _read_geometry(path: Path) -> tuple[Array, Array]:
    """The cell, (3, 3), and the fractional position of each orbital, (n, 3). H-wave takes three numbers of a line."""
    lines = Lines(path)
    lines.all = [" ".join(line.partition("#")[0].split()[:3]) for line in lines.all]
    cell = lines.table(3, 3, "the lattice vectors")
    count = int(lines.integers(1, "the number of orbitals", least=1)[0])
    return cell, lines.table(count, 3, "the fractional positions of the orbitals")


def _of_size(table: Table, size: int, source: str, *, may_drop: bool = False) -> Table:
    """The table for this many orbitals. H-wave takes that number from the geometry, and drops hoppings beyond it."""
    inside = table.indices[:, 3:].max(axis=1) < size
    if table.size == size or (inside.all() and table.size > size):
        return replace(table, size=size)
    if table.size > size and may_drop:
        warn(f"{table.path.name} has rows beyond the geometry's {size} orbitals. As in H-wave, they are dropped.")
    elif table.size > size:
        spin = " Spin-orbit models, with two spin states to an orbital, are not supported." * (table.size == 2 * size)
        raise InputError(f"{source}: {size} orbitals, but {table.path} has {table.size}. They must agree.{spin}")
    else:
        warn(f"{table.path.name} has {table.size} of the {size} orbitals. As in H-wave, the others get no term.")
    return replace(
        table, size=size, indices=table.indices[inside], values=table.values[inside], lines=table.lines[inside]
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
    named = zip(TERMS, (coulomb_intra, coulomb_inter, hund, ising, exchange, pair_hop), strict=False)
    files, mode = [(term, Path(path)) for term, path in named if path], "UHFk"
    for path in map(Path, paths):
        if is_input(path):
            run = read_hwave_input(path)
            files, mode = files + run.interactions, run.mode
        else:
            files.append(("CoulombInter", path))
    if not files:
        raise InputError("no file of H-wave's interactions is named. Name one, or give U by `kanamori`.")
    return interaction_of(model, files, mode)


def interaction_of(model: TightBinding, files: Sequence[tuple[str, Path]], mode: str) -> Interaction:
    """The interaction of these terms and files, as H-wave's solver `mode` builds it. Over ordered pairs of orbitals,

    H = Σ_a U n_a↑ n_a↓ + ½ Σ_ab [V n_a n_b − J_Hund Σ_σ n_aσ n_bσ + J_Ising S^z_a S^z_b − J_Ex (S⁺_a S⁻_b + h.c.)]
        + Σ_ab J_PH c†_a↑ c†_a↓ c_b↓ c_b↑,

    in normal order. The manual lacks the ½ and the minus signs.
    """
    terms = {term: np.zeros((model.size, model.size)) for term in TERMS}
    for term, path in files:
        terms[term] += _on_site(model, term, path)
    if terms["PairLift"].any():
        raise InputError(f"{dict(files)['PairLift']}: PairLift does not conserve the spin, and is not supported.")
    diagonal = np.eye(model.size, dtype=bool)
    if mode == "UHFk" and terms["CoulombIntra"][~diagonal].any():
        raise InputError(
            f"{dict(files)['CoulombIntra']}: CoulombIntra joins two orbitals, which H-wave's UHFk passes over and its "
            "RPA applies to opposite spins alone. Put U′ in CoulombInter."
        )
    ising = terms["Ising"] * (1 if mode == "RPA" else 1 / 4)  # RPA takes σ^z σ^z, and UHFk S^z S^z
    opposite = terms["CoulombIntra"] + terms["CoulombInter"] - ising
    parallel = terms["CoulombInter"] - terms["Hund"] + ising
    flip, pair = terms["Exchange"], terms["PairHop"]
    anisotropy = np.where(diagonal, 0, opposite - parallel - flip)
    if np.abs(anisotropy).max() > HERMITIAN_TOLERANCE:
        i, j = np.unravel_index(np.abs(anisotropy).argmax(), anisotropy.shape)
        raise InputError(
            f"{files[-1][1]}: between orbitals {i + 1} and {j + 1}, Hund and Ising favour parallel spins by "
            f"{opposite[i, j] - parallel[i, j]:g} eV, but Exchange is {flip[i, j]:g} eV. An interaction with an easy "
            "axis of spin is not supported. Make the two equal, as in Kanamori's J."
        )

    shells = []
    interacts = (np.abs(opposite) + np.abs(flip) + np.abs(pair)).any(axis=1)
    for site in dict.fromkeys(model.sites[interacts]):
        members = np.flatnonzero((model.sites == site) & interacts)
        block = np.ix_(members, members)
        a, b = np.indices((len(members),) * 2)
        u = np.zeros((len(members),) * 4)
        u[a, b, a, b] += opposite[block]
        u[a, b, b, a] += flip[block]
        u[a, a, b, b] += pair[block]
        shells.append(Shell(tuple(members), u))
    if not shells:
        raise InputError(f"{files[0][1]}: every interaction in it is zero. Give U in [interaction] instead.")
    note("interaction", f"It is H-wave's {', '.join(dict(files))}, as its {mode} reads them.")
    return Interaction(tuple(shells))


def _on_site(model: TightBinding, term: str, path: Path) -> Array:
    """The strengths of one term between the orbitals of a site, (n, n), symmetric, eV."""
    table = _of_size(read_hwave_table(path), model.size, "the model")
    a, b = table.indices[:, 3:].T
    apart = table.indices[:, :3].any(axis=1) | (model.sites[a] != model.sites[b]) | (model.sites[a] < 0)
    if (off_site := apart & (table.values != 0)).any():
        raise InputError(
            f"{path}:{table.lines[off_site][0]}: this is an off-site interaction, of the kind {term}, and FLEX here "
            "treats on-site ones only. Remove such lines; orbitals share a site if the geometry file gives them one "
            "position."
        )
    if (is_complex := np.abs(table.values.imag) > HERMITIAN_TOLERANCE).any():
        raise InputError(f"{path}:{table.lines[is_complex][0]}: a complex {term} is not supported. Use real orbitals.")
    strengths = np.zeros((model.size, model.size))
    strengths[a[~apart], b[~apart]] = table.values.real[~apart]
    if np.abs(strengths - strengths.T).max() > HERMITIAN_TOLERANCE:
        warn(f"{path.name} differs between (a, b) and (b, a). As in H-wave's UHFk, the mean holds: list both.")
    warn_of_unit(f"{term} of {path.name}", strengths)
    return (strengths + strengths.T) / 2
