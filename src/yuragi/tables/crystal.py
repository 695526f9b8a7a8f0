"""The [alloy] table, and how it, [structure], [model] and [phonons] make a crystal whose atoms move."""

from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import Field

from yuragi.errors import InputError, located, warn
from yuragi.formats.epw import hoppings_as_in_epw, read_epw
from yuragi.formats.wannier90 import read_unchanged
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.phonons import Phonons
from yuragi.models.tight_binding import Orbital, TightBinding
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
    known = parts.phonons or parts.electrons
    atoms = known.structure if known else structure and structure.build(sources)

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
    if model is None:
        return _Parts(None, table.read(sources, structure.build(sources) if structure else None))
    if model.changes:
        raise InputError("model.changes: here the force constants would not follow. Use [alloy] to move levels.")
    if model.bonds or model.skf:
        if table.coupling:
            raise InputError("phonons.coupling: the model's bonds are the coupling already. Remove one of them.")
        electrons = model.lattice(sources, structure)
        return _Parts(electrons, table.read(sources, electrons.structure))
    if table.coupling:
        return _read_epw_run(sources, structure, model, table)
    return _read_uncoupled(sources, structure, model, table)


def _read_epw_run(sources: Sources, structure: StructureTable | None, model: ModelTable, table: PhononsTable) -> _Parts:
    """The hoppings, the force constants and the coupling of one run, with the atoms of the force constants."""
    if model.wannier90 is None:
        raise InputError("phonons.coupling: EPW's coupling needs model.wannier90, the files of the same run.")
    phonons = table.read(sources, None)
    assert phonons is not None and table.coupling is not None  # the table's validator has seen to it
    if phonons.dipoles and phonons.dipoles.is_polar:
        raise InputError(
            "phonons.coupling: this crystal has Born charges, and the long-range (Fröhlich) coupling that EPW "
            "takes out with `lpolar` is not supported. If it ran without `lpolar`, set `dipoles = false`."
        )
    wigner = sources.path(table.coupling.wigner)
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
    coupling = read_epw(sources.path(table.coupling.epmatwp), wigner, len(orbitals), len(phonons.masses))
    return _Parts(ElectronLattice(hamiltonian, coupling=coupling), phonons)


def _read_uncoupled(
    sources: Sources, structure: StructureTable | None, model: ModelTable, table: PhononsTable
) -> _Parts:
    """Electrons that do not follow the atoms. They share only their cell with the force constants."""
    hamiltonian, _ = model.build(sources, structure, SymmetryTable(enabled=False))
    phonons = table.read(sources, structure.build(sources) if structure and table.first_principles else None)
    if phonons and not hamiltonian.structure.is_placeholder:
        with located("phonons.force_constants"):
            phonons.on(replace(phonons.structure, cell=hamiltonian.structure.cell))
    return _Parts(ElectronLattice(hamiltonian), phonons)
