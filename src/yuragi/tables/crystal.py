"""The [alloy] table, and how it, [structure], [model] and [phonons] make a crystal whose atoms move."""

from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import Field

from yuragi.errors import InputError, located, warn
from yuragi.formats.epw import hoppings_as_in_epw, read_epw
from yuragi.formats.wannier90 import read_unchanged
from yuragi.models.electron_lattice import ElectronLattice, Tabulated
from yuragi.models.phonons import Phonons, have_same_sites
from yuragi.models.products import Products, trees_of_lattice
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.record import Tree
from yuragi.response.crystal import Crystal, Screening
from yuragi.response.spring_fit import SpringFit
from yuragi.tables.model import ModelTable, SymmetryTable, build_mesh
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import Energy, Table
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable


class AlloyTable(Table):
    """For each unit of x."""

    x: float
    shift: dict[str, Energy] = Field(default_factory=dict)
    electrons: float = 0.0

    def apply(self, crystal: Crystal) -> Crystal:
        shifts = {name: self.x * step for name, step in self.shift.items()}
        return crystal.alloyed(shifts, self.x * self.electrons)


class _Parts(NamedTuple):
    """What the tables' files and results hold."""

    electrons: ElectronLattice | None
    phonons: Phonons | None


def build_crystal(
    sources: Sources,
    structure: StructureTable | None,
    model: ModelTable | None,
    phonons: PhononsTable,
    alloy: AlloyTable | None,
) -> Crystal:
    """The crystal of a job's tables."""
    parts = sources.remembered(repr((structure, model, phonons)), lambda: _read(sources, structure, model, phonons))
    atoms = None
    if part := parts.phonons or parts.electrons:
        atoms = part.structure
    elif structure:
        atoms = structure.build(sources)

    screening = None
    if phonons.screening and atoms:
        run = phonons.screening
        screening = Screening(run.temperature, build_mesh(run.mesh, atoms), run.smearing)
    has_typed_bonds = bool(model and model.bonds)
    crystal = Crystal.of(
        parts.electrons,
        parts.phonons or phonons.spring_list(),
        structure=atoms,
        bare=phonons.bare,
        screening=screening,
        frequencies=phonons.given_frequencies(),
        masses=phonons.masses,
        sum_rule=phonons.sum_rule,
        check_decay=not has_typed_bonds,  # their keys tell whether a decay of zero is meant
    )
    if model and crystal.adds_chi:
        _warn_if_decay_is_left_out(model)
    return alloy.apply(crystal) if alloy else crystal


def crystal_kinds(model: ModelTable | None, phonons: PhononsTable) -> set[str]:
    """The kinds of products that `crystal_trees` gives, as far as the keys tell.

    They cannot tell whether `model.result` has a coupling. If it has none, a step that asks for it is refused later.
    """
    takes_coupling = phonons.coupling_result is not None
    kinds = {"structure"}
    if model or takes_coupling:
        kinds.add("electrons")
    if takes_coupling or (model and (model.bonds or model.skf or model.result)):
        kinds.add("coupling")
    if phonons.has_constants:
        kinds.add("phonons")
    return kinds


def crystal_trees(crystal: Crystal, short: Phonons | None, table: PhononsTable, scale: float = 1.0) -> dict[str, Tree]:
    """The products of a job on this crystal.

    short: the force constants of `Crystal.short_range`, which say whether they are bare.
    scale: of χ, if the job calibrated it.
    """
    # A pair repulsion is no force constants without D2, and travels inside the coupling.
    trees = Products(structure=crystal.structure, phonons=None if crystal.adds_d2 else short).to_trees()
    model = crystal.model
    if model is None:
        return trees
    if table.has_epw_files or isinstance(model.coupling, Tabulated):  # it may be gigabytes
        model = replace(model, coupling=None)
    return trees | trees_of_lattice(model.with_chi_scaled(scale))


def spring_fit_keys(fit: SpringFit | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """What a result says of fitted springs: the keys of its summary, and those of its `convergence`."""
    if fit is None:
        return {}, {}
    rows = [{key: value for key, value in spring._asdict().items() if value is not None} for spring in fit.springs]
    return {"springs": rows}, {"spring_fit_largest_miss_meV": 1e3 * fit.largest_miss}


def _warn_if_decay_is_left_out(model: ModelTable) -> None:
    if model.bonds and not any("decay" in row.model_fields_set for row in model.bonds):
        warn(
            "No row of model.bonds has a `decay`, so stretching a bond does not couple to the electrons. Give it in "
            "1/Å, or write decay = 0."
        )


def _read(sources: Sources, structure: StructureTable | None, model: ModelTable | None, table: PhononsTable) -> _Parts:
    if model and model.changes:
        raise InputError("model.changes: here the force constants would not follow. Use [alloy] to move levels.")
    coupling_result = table.coupling_result
    if model and model.has_coupling(sources):
        if table.has_epw_files or coupling_result not in (None, model.result):
            raise InputError("phonons.coupling: the model's bonds are the coupling already. Remove one of them.")
        return _with_force_constants(sources, model.lattice(sources, structure), table)
    if coupling_result is not None:
        return _with_force_constants(sources, _take_coupling(sources, coupling_result, structure, model), table)
    if model is None:
        return _Parts(None, table.read(sources, structure.build(sources) if structure else None))
    if table.has_epw_files:
        return _read_epw_run(sources, structure, model, table)
    return _read_uncoupled(sources, structure, model, table)


def _with_force_constants(sources: Sources, electrons: ElectronLattice, table: PhononsTable) -> _Parts:
    """Only bonds tell which atom is which. `Crystal.of` holds any other coupling against the force constants."""
    return _Parts(electrons, table.read(sources, electrons.structure if electrons.bonds else None))


def _take_coupling(
    sources: Sources, result: str, structure: StructureTable | None, model: ModelTable | None
) -> ElectronLattice:
    """With the electrons of [model], or else with those that the coupling was made for."""
    lattice = sources.product(result, ElectronLattice)
    atoms = structure.build(sources) if structure else None
    hamiltonian = model.build(sources, structure, SymmetryTable(enabled=False))[0] if model else None
    with located("phonons.coupling.result"):
        if lattice.coupling is None:
            raise InputError("these electrons do not follow the atoms. Name a result that has a coupling.")
        if atoms and not have_same_sites(lattice.structure, atoms):
            raise InputError("it is for other atoms than [structure], and would not follow them. Remove that table.")
        return lattice.with_hamiltonian(hamiltonian) if hamiltonian else lattice


def _read_epw_run(sources: Sources, structure: StructureTable | None, model: ModelTable, table: PhononsTable) -> _Parts:
    """The hoppings, the force constants and the coupling of one run, with the atoms of the force constants."""
    if model.wannier90 is None:
        raise InputError("phonons.coupling: EPW's coupling needs model.wannier90, the files of the same run.")
    phonons = table.read(sources, None)
    files = table.coupling
    assert phonons and files and files.epmatwp is not None and files.wigner is not None  # the validators saw to it
    if phonons.dipoles and phonons.dipoles.is_polar:
        raise InputError(
            "phonons.coupling: this crystal has Born charges, and the long-range (Fröhlich) coupling that EPW "
            "takes out with `lpolar` is not supported. If it ran without `lpolar`, set `dipoles = false`."
        )
    wigner = sources.path(files.wigner)
    cells, hoppings, cell = read_unchanged(sources.path(model.wannier90), zone_centred=True)
    cells, hoppings = hoppings_as_in_epw(cells, hoppings, wigner)

    # This is only a check: the coupling counts the atoms as the force constants do, so those stay as they are.
    with located("phonons.force_constants"):
        if structure:
            phonons.on(structure.build(sources))
        elif cell is not None:
            phonons.on(replace(phonons.structure, cell=cell))

    orbitals = tuple(Orbital(None, f"w{number}") for number in range(1, hoppings.shape[1] + 1))
    with located("model.electrons"):
        hamiltonian = TightBinding(phonons.structure, orbitals, cells, hoppings, model.electrons)
    coupling = read_epw(sources.path(files.epmatwp), wigner, len(orbitals), len(phonons.masses))
    return _Parts(ElectronLattice(hamiltonian, coupling=coupling), phonons)


def _read_uncoupled(
    sources: Sources, structure: StructureTable | None, model: ModelTable, table: PhononsTable
) -> _Parts:
    """Electrons that do not follow the atoms. They share only their cell with the force constants."""
    hamiltonian, _ = model.build(sources, structure, SymmetryTable(enabled=False))
    phonons = table.read(sources, structure.build(sources) if structure and table.first_principles else None)
    if phonons and not hamiltonian.structure.is_placeholder:
        with located("phonons.force_constants" if table.result is None else "phonons.result"):
            phonons.on(replace(phonons.structure, cell=hamiltonian.structure.cell))
    return _Parts(ElectronLattice(hamiltonian), phonons)
