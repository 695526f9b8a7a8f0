"""The [alloy] table, and how it, [model] and [phonons] make a crystal whose atoms move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.epw import hoppings_as_in_epw, read_epw
from yuragi.formats.wannier90 import read_unchanged
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, Spring, from_springs, masses_of
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.zone import padded
from yuragi.response.dynamics import Dynamics, fit_springs, unscreened
from yuragi.response.susceptibility import Response
from yuragi.tables.model import ModelTable, SymmetryTable, build_mesh
from yuragi.tables.phonons import PhononsTable
from yuragi.tables.schema import Energy, Table
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.units import ENERGY, quantity


class AlloyTable(Table):
    """For each unit of x."""

    x: float
    shift: dict[str, Energy] = Field(default_factory=dict)
    electrons: float = 0.0


@dataclass(frozen=True, eq=False)
class Crystal:
    """Electrons, force constants, or both. The work of joining them is done when the job runs."""

    structure: Structure
    masses: Array
    host: ElectronLattice | None  # which the force constants belong to
    model: ElectronLattice | None  # the same, alloyed
    phonons: Phonons | None
    table: PhononsTable

    @classmethod
    def of(
        cls,
        sources: Sources,
        structure: StructureTable | None,
        model: ModelTable | None,
        table: PhononsTable,
        alloy: AlloyTable | None,
    ) -> "Crystal":
        key = repr((structure, model, table))
        host, phonons = sources.remembered(key, lambda: _read(sources, structure, model, table))
        crystal = (
            phonons.structure
            if phonons
            else host.structure
            if host
            else structure.build(sources)
            if structure
            else None
        )
        if crystal is None or not (host or phonons or table.springs):
            raise InputError("give [model] for the electrons, [phonons] for the force constants, or both.")
        with located("phonons"):
            masses = masses_of(crystal, table.masses, phonons.masses if phonons else None)
            if table.springs:
                phonons = from_springs(crystal, [Spring(**vars(row)) for row in table.springs], masses)
            elif host and not phonons:
                phonons = host.repulsion
            if phonons and np.isnan(masses).any():
                raise InputError(
                    f"masses: {crystal.labels[np.isnan(masses).argmax()]} is no element. Give its mass in amu."
                )
            if host and host.coupling and table.has_constants and table.bare is None:
                raise InputError(
                    "say with `bare` whether the model's χ is still to be added (true), or the force constants already "
                    "hold it, as those of a DFT run do (false)."
                )
            is_steady = model and model.bonds and not any("decay" in row.model_fields_set for row in model.bonds)
            if is_steady and (table.bare or table.screening):
                warn(
                    "No row of model.bonds has a `decay`, so stretching a bond does not couple to the electrons. Give "
                    "it in 1/Å, or write decay = 0."
                )
            if (table.screening or table.measured_at) and not (host and host.coupling):
                raise InputError("χ needs a `coupling`, or Slater-Koster bonds in the model.")
            if host and host.coupling and phonons and phonons.dipoles and phonons.dipoles.is_polar:
                warn(
                    "The phonons hold the dipole forces of an insulator. The model's carriers neither screen them nor "
                    "couple to their field. For a metal, set `dipoles = false`."
                )
            for row in table.frequencies or []:
                if len(row.energies) != 3 * len(masses):
                    raise InputError(
                        f'frequencies: each q needs {3 * len(masses)} energies, ascending, with "?" for unknown ones.'
                    )
        if alloy and not host:
            raise InputError("alloy: this changes the electrons, so it needs [model].")
        with located("alloy"):
            mixed = (
                host.alloyed({name: alloy.x * step for name, step in alloy.shift.items()}, alloy.x * alloy.electrons)
                if alloy and host
                else host
            )
        return cls(crystal, masses, host, mixed, phonons and replace(phonons, masses=masses), table)

    @property
    def adds_d2(self) -> bool:
        """The force constants are only the pair repulsion of DFTB tables."""
        return bool(self.phonons and not self.table.has_constants)

    @property
    def adds_chi(self) -> bool:
        return bool(
            self.phonons
            and self.model
            and self.model.coupling
            and (self.table.bare or self.table.screening or self.adds_d2)
        )

    def why_no_softening(self) -> str:
        if not (self.model and self.model.coupling):
            return "needs a coupling: Slater-Koster bonds in [model], or phonons.coupling."
        if not self.phonons:
            return "needs force constants. Give [phonons]."
        return "would count χ twice, since bare = false. Give phonons.screening, the smearing and mesh of their run."

    def short(self, mesh: Mesh | None, summary: dict[str, Any]) -> Phonons:
        """The force constants, fitted and freed of χ as the table asks. A fit adds its springs to the summary."""
        table, phonons = self.table, self.phonons
        assert phonons is not None
        if table.frequencies and table.springs:
            q = np.array([padded(row.q) for row in table.frequencies])
            targets = np.array(
                [[np.nan if own == "?" else quantity(own, ENERGY) for own in row.energies] for row in table.frequencies]
            )
            chi: Array | float = 0.0
            if table.measured_at and self.host and mesh:
                response = Response(self.host, mesh)
                chi = np.array([response.chi(point, table.measured_at) for point in q])
            with located("phonons.frequencies"):
                fit = fit_springs(
                    self.structure, self.masses, [Spring(**vars(row)) for row in table.springs], q, targets, chi
                )
            summary["springs"] = [
                {key: value for key, value in own._asdict().items() if value is not None} for own in fit.springs
            ]
            summary["convergence"]["spring_fit_largest_miss_meV"] = miss = 1e3 * np.abs(fit.residuals).max()
            if miss > 0.05 * 1e3 * np.nanmax(np.abs(targets)):
                warn(f"The springs miss a given frequency by {miss:.2g} meV. Add springs.")
            phonons = from_springs(self.structure, fit.springs, self.masses)
        if (run := table.screening) and self.host:
            phonons = unscreened(
                phonons, self.host, build_mesh(run.mesh, self.structure), run.temperature, run.smearing
            )
        return phonons.with_sum_rule() if table.sum_rule else phonons

    def dynamics(self, response: Response, summary: dict[str, Any]) -> Dynamics:
        return Dynamics(response, self.short(response.mesh, summary), self.adds_d2)

    def describe(self) -> dict[str, str]:
        lengths = ", ".join(f"{length:.4g}" for length in np.linalg.norm(self.structure.cell, axis=1))
        facts = {
            "cell": "not given" if self.structure.is_placeholder else f"{lengths} Å",
            "sites": ", ".join(self.structure.labels),
        }
        if model := self.model:
            kind = "with overlap" if model.overlap else "orthogonal"
            facts["electrons"] = f"{model.hamiltonian.electrons:g} in {model.hamiltonian.size} orbitals, {kind}"
            facts["coupling"] = (
                f"to {len(model.coupling.moves)} of {3 * len(self.masses)} displacements" if model.coupling else "none"
            )
        if self.phonons:
            ways = {
                "the pair repulsion, with D2 and χ added": self.adds_d2,
                "given, less the χ of their own run, plus χ": self.table.screening,
                "given, plus χ": self.adds_chi,
                "as given, with no χ added": True,
            }
            facts["force constants"] = next(way for way, applies in ways.items() if applies)
        if self.phonons and self.phonons.dipoles:
            dipoles = self.phonons.dipoles
            facts["dipole forces"] = (
                f"from Born charges of up to {np.abs(dipoles.charges).max():.3g} e, with a mean ε∞ of "
                f"{np.trace(dipoles.dielectric) / 3:.3g}"
            )
        return facts


def _read(
    sources: Sources, structure: StructureTable | None, model: ModelTable | None, table: PhononsTable
) -> tuple[ElectronLattice | None, Phonons | None]:
    if model is None:
        return None, table.read(sources, structure.build(sources) if structure else None)
    if model.changes:
        raise InputError("model.changes: here the force constants would not follow. Use [alloy] to move levels.")
    if model.bonds or model.skf:
        if table.coupling:
            raise InputError("phonons.coupling: the model's bonds are the coupling already. Remove one of them.")
        host = model.lattice(sources, structure)
        phonons = table.read(sources, host.structure)
    elif table.coupling:
        if model.wannier90 is None:
            raise InputError("phonons.coupling: EPW's coupling needs model.wannier90, the files of the same run.")
        phonons = table.read(sources, None)
        assert phonons is not None
        if phonons.dipoles and phonons.dipoles.is_polar:
            raise InputError(
                "phonons.coupling: this crystal has Born charges, and the long-range (Fröhlich) coupling that EPW "
                "takes out with `lpolar` is not supported. If it ran without `lpolar`, set `dipoles = false`."
            )
        cells, hoppings, cell = read_unchanged(sources.path(model.wannier90), zone_centred=True)
        cells, hoppings = hoppings_as_in_epw(cells, hoppings, sources.path(table.coupling.wigner))
        with located("phonons.force_constants"):  # only a check: the coupling counts atoms as the force constants do
            phonons.on(
                structure.build(sources)
                if structure
                else replace(phonons.structure, cell=phonons.structure.cell if cell is None else cell)
            )
        orbitals = tuple(Orbital(None, f"w{a}") for a in range(1, hoppings.shape[1] + 1))
        paths = sources.path(table.coupling.epmatwp), sources.path(table.coupling.wigner)
        with located("model.electrons"):
            electrons = TightBinding(phonons.structure, orbitals, cells, hoppings, model.electrons)
        host = ElectronLattice(electrons, coupling=read_epw(*paths, len(orbitals), len(phonons.masses)))
    else:
        electrons = model.build(sources, structure, SymmetryTable(enabled=False))[0]
        atoms = structure.build(sources) if structure and table.first_principles else None
        phonons, host = table.read(sources, atoms), ElectronLattice(electrons)
        if phonons and not electrons.structure.is_placeholder:
            with located("phonons.force_constants"):
                phonons.on(replace(phonons.structure, cell=electrons.structure.cell))
    if host.hamiltonian.electrons is None:
        raise InputError("model.electrons: this key is required. Count both spins, per cell.")
    return host, phonons
