"""The [alloy] table, and how it, [structure], [model] and [phonons] make a crystal whose atoms move."""

from dataclasses import replace
from typing import Any, NamedTuple

from pydantic import Field

from yuragi.errors import InputError, located, note, warn
from yuragi.formats.epw import read_epw_run
from yuragi.models.electron_lattice import ElectronLattice, Tabulated
from yuragi.models.phonons import Phonons, have_same_sites
from yuragi.models.products import Products, trees_of_lattice
from yuragi.numerics.limits import format_bytes
from yuragi.record import Tree
from yuragi.response.crystal import Crystal, Screening
from yuragi.response.spring_fit import SpringFit
from yuragi.tables.model import ModelTable, SymmetryTable, build_mesh
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import Energy, Table
from yuragi.tables.sources import Offers, Sources
from yuragi.tables.structure import StructureTable

LARGEST_COUPLING = 5e7  # bytes; EPW's may be gigabytes, and every point of a sweep would store a copy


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
    """The kinds of products that `crystal_trees` gives, if `model.result` has a coupling."""
    takes_coupling = phonons.coupling_result is not None
    kinds = {"structure"}
    if model or takes_coupling:
        kinds.add("electrons")
    if phonons.coupling or (model and (model.bonds or model.skf or model.result)):
        kinds.add("coupling")
    if phonons.has_constants:
        kinds.add("phonons")
    return kinds


def crystal_lacks(model: ModelTable | None, phonons: PhononsTable, offers: Offers) -> set[str]:
    """Those of `crystal_kinds` that its sources rule out."""
    return set() if _is_coupled(model, phonons, offers) else {"coupling"}


def check_crystal_keys(
    structure: StructureTable | None, model: ModelTable | None, phonons: PhononsTable, alloy: AlloyTable | None
) -> None:
    """For the job's validator: refuse tables that make no crystal together, whatever their files and results hold."""
    if model:
        model.check_beside(structure)
        if model.changes:
            raise InputError("model.changes: here the force constants would not follow. Use [alloy] to move levels.")
        if model.lacks_filling:
            raise InputError("model.electrons: this key is required. Count both spins, per cell.")
    elif structure:
        structure.require_crystal()
    if phonons.first_principles and structure is None:
        raise InputError("phonons.first_principles: this needs [structure]. Add it.")
    if not (model or phonons.coupling_result):
        if not phonons.has_constants:
            raise InputError("give [model] for the electrons, [phonons] for the force constants, or both.")
        if alloy:
            raise InputError("alloy: this changes the electrons, so it needs [model].")


def check_coupling(model: ModelTable | None, phonons: PhononsTable, offers: Offers) -> None:
    """For `Job.check_offers`: refuse two couplings, and keys that do not go with having one or with having none."""
    if model and _moves_with_atoms(model, offers):
        if phonons.has_epw_files or phonons.coupling_result not in (None, model.result):
            raise InputError("phonons.coupling: the model's bonds are the coupling already. Remove one of them.")
    elif phonons.has_epw_files and not (model and model.wannier90):
        raise InputError("phonons.coupling: EPW's coupling needs model.wannier90, the files of the same run.")
    if not _is_coupled(model, phonons, offers):
        if phonons.screening or (phonons.frequencies and phonons.measured_at):
            raise InputError("phonons: χ needs a `coupling`, or Slater-Koster bonds in the model.")
    elif phonons.bare is None and (phonons.springs or phonons.force_constants):
        raise InputError(
            "phonons: say with `bare` whether the model's χ is still to be added (true), or the force constants "
            "already hold it, as those of a DFT run do (false)."
        )


def why_no_coupled_phonons(model: ModelTable | None, phonons: PhononsTable, offers: Offers) -> str | None:
    """As `Crystal.why_no_softening`, if the keys show that the coupling or the force constants are missing."""
    if not _is_coupled(model, phonons, offers):
        return "needs a coupling: Slater-Koster bonds in [model], or phonons.coupling."
    if model and model.bonds and not phonons.has_constants:  # other couplings may bring a pair repulsion
        return "needs force constants. Give [phonons]."
    return None


def why_no_softening(model: ModelTable | None, phonons: PhononsTable, offers: Offers) -> str | None:
    """The same, and also if they show that χ is in the force constants for good."""
    if reason := why_no_coupled_phonons(model, phonons, offers):
        return reason
    holds_chi = phonons.first_principles or (phonons.has_constants and phonons.bare is False)
    if holds_chi and not phonons.screening:
        return "would count χ twice, since bare = false. Give phonons.screening, the smearing and mesh of their run."
    return None


def _is_coupled(model: ModelTable | None, phonons: PhononsTable, offers: Offers) -> bool:
    return phonons.coupling is not None or _moves_with_atoms(model, offers)


def _moves_with_atoms(model: ModelTable | None, offers: Offers) -> bool:
    """What `ModelTable.has_coupling` will say, once its `result` is there."""
    if model is None:
        return False
    return bool(model.bonds or model.skf) if model.result is None else "coupling" in offers[model.result]


def crystal_trees(crystal: Crystal, short: Phonons | None, scale: float = 1.0) -> dict[str, Tree]:
    """The products of a job on this crystal.

    short: the force constants of `Crystal.short_range`, which say whether they are bare.
    scale: of χ, if the job calibrated it.
    """
    # A pair repulsion is no force constants without D2, and travels inside the coupling.
    trees = Products(structure=crystal.structure, phonons=None if crystal.adds_d2 else short).to_trees()
    model = crystal.model
    if model is None:
        return trees
    if isinstance(model.coupling, Tabulated) and model.coupling.data.nbytes > LARGEST_COUPLING:
        size = format_bytes(model.coupling.data.nbytes)
        note("coupling", f"At {size} it is too large to hand on. A later step must name EPW's files again.")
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
    coupling_result = table.coupling_result
    if model and model.has_coupling(sources):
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
    assert model.wannier90 is not None  # `check_crystal_keys` saw to it
    phonons = table.read(sources, None)
    files = table.coupling
    assert phonons and files and files.epmatwp is not None and files.wigner is not None  # the validators saw to it
    seedname, epmatwp, wigner = map(sources.path, (model.wannier90, files.epmatwp, files.wigner))
    atoms = structure.build(sources) if structure else None
    electrons = read_epw_run(seedname, epmatwp, wigner, phonons, electrons=model.electrons, structure=atoms)
    return _Parts(electrons, phonons)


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
