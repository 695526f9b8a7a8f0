"""A crystal whose atoms move: electrons, force constants, and the rule by which χ is counted exactly once.

force constants                     C(q, T)
bare                                C + χ(T)
of a run whose `screening` is known C − χ(that run) + χ(T)
of any other run, or measured       C, at every temperature
the pair repulsion of DFTB tables   C + D2(T) + χ(T)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.models.arguments import as_wave_vectors, require_above_zero, require_kind
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.phonons import Phonons, Spring, from_springs, have_same_sites, masses_of
from yuragi.models.structure import Structure
from yuragi.response.dynamics import Dynamics, unscreened
from yuragi.response.spring_fit import SpringFit, fit_springs
from yuragi.response.susceptibility import Response

_LARGEST_MISS = 0.05  # of the highest given frequency; springs that miss one by more are warned of


class Screening(NamedTuple):
    """The run that made some force constants, and whose χ they hold.

    temperature: in eV; or the width of another smearing.
    mesh: of k.
    smearing: "fermi-dirac", "gaussian", "cold" or "methfessel-paxton".
    """

    temperature: float
    mesh: Mesh
    smearing: str = "fermi-dirac"


class Frequencies(NamedTuple):
    """Phonons to which springs are fitted.

    q: reduced wave vectors, (q, 3).
    energies: (q, 3n), in eV, ascending; NaN where one is unknown.
    temperature: at which they were measured, in eV; only for bare springs, which need χ there.
    """

    q: Array
    energies: Sequence[Sequence[float]] | Array
    temperature: float | None = None


class ShortRange(NamedTuple):
    """The force constants that do not depend on the temperature."""

    phonons: Phonons  # their `bare` says whether χ is still to be added
    fit: SpringFit | None  # if springs were fitted


@dataclass(frozen=True, eq=False)
class Crystal:
    """Electrons, force constants, or both, with what is to be added to what. Make one with `Crystal.of`.

    That does no long work. Springs are fitted, and χ is taken out, by `short_range` and `dynamics`.
    """

    structure: Structure
    masses: Array  # (atom,), amu; NaN for a site with no element, if there are no force constants
    host: ElectronLattice | None  # the electrons that the force constants belong to
    model: ElectronLattice | None  # the same, or an alloy of them
    phonons: Phonons | None  # as given
    adds_d2: bool = False  # the force constants are only the pair repulsion of DFTB tables
    screening: Screening | None = None
    springs: tuple[Spring, ...] = ()
    frequencies: Frequencies | None = None
    sum_rule: bool = False

    @classmethod
    def of(
        cls,
        model: ElectronLattice | None = None,
        phonons: Phonons | Sequence[Spring] | None = None,
        *,
        structure: Structure | None = None,
        bare: bool | None = None,
        screening: Screening | None = None,
        frequencies: Frequencies | None = None,
        masses: Mapping[str, float] | None = None,
        sum_rule: bool = False,
        check_decay: bool = True,
    ) -> "Crystal":
        """The crystal of these parts. What would count χ twice, or lose it, is refused or warned of.

        model: the electrons, with their coupling if they have one.
        phonons: force constants or springs. By default they are the model's pair repulsion, if it has one.
        structure: the atoms, for springs with no model.
        bare: True if the model's χ is not in the force constants. With a coupling it is required, unless they say it.
        screening: the run that made force constants that are not bare. Its χ is taken out, and the model's is added.
        frequencies: those to which the springs are fitted.
        masses: in amu, by species or label, in place of those of the force constants or the standard ones.
        sum_rule: make a uniform shift cost nothing.
        check_decay: warn of Slater-Koster bonds that do not change with their length.
        """
        require_kind("model", model, ElectronLattice | None, "an ElectronLattice, like `ElectronLattice(model)`")
        require_kind("phonons", phonons, Phonons | list | tuple | None, "those of `read_phonons`, or a list of springs")
        _require_filling(model)
        if screening:
            require_above_zero("screening.temperature", screening.temperature, "eV")
            screening = screening._replace(mesh=as_mesh(screening.mesh, "screening.mesh"))
        if frequencies:
            frequencies = frequencies._replace(q=as_wave_vectors("frequencies.q", frequencies.q))
        springs = tuple(phonons) if isinstance(phonons, Sequence) else ()
        given = _on_atoms_of(model, phonons) if isinstance(phonons, Phonons) else None
        structure = _atoms(model, given, springs, structure)

        with located("phonons"):
            site_masses = masses_of(structure, masses, given.masses if given else None)
            if springs:
                given = from_springs(structure, springs, site_masses)
            if given:
                given = replace(given, bare=_is_bare(given, bare, model))
            constants = given or (model.repulsion if model else None)
            crystal = cls(
                structure,
                site_masses,
                host=model,
                model=model,
                phonons=replace(constants, masses=site_masses) if constants else None,
                adds_d2=constants is not given,
                screening=screening,
                springs=springs,
                frequencies=frequencies,
                sum_rule=sum_rule,
            )
            crystal._check_masses()
            crystal._check_screening()
            crystal._check_frequencies()
        crystal._warn_of_what_is_left_out(check_decay)
        return crystal

    def alloyed(self, shifts: Mapping[str, float] | None = None, electrons: float = 0.0) -> "Crystal":
        """The same with other electrons. The force constants, and a calibration, stay those of the host.

        shifts: by which levels move, in eV, by names like "Ti:d".
        electrons: those that are added to each cell.
        """
        with located("alloy"):
            if self.model is None:
                raise InputError("this changes the electrons, so it needs [model].")
            return replace(self, model=self.model.alloyed(shifts or {}, electrons))

    @property
    def has_coupling(self) -> bool:
        return bool(self.model and self.model.coupling)

    @property
    def adds_chi(self) -> bool:
        """Whether the electrons soften the phonons, so that those depend on the temperature."""
        if not (self.phonons and self.has_coupling):
            return False
        return bool(self.phonons.bare or self.screening or self.adds_d2)

    def why_no_softening(self) -> str:
        """The end of a refusal that begins like "this task", for a crystal that does not add χ."""
        if not self.has_coupling:
            return "needs a coupling: Slater-Koster bonds in [model], or phonons.coupling."
        if not self.phonons:
            return "needs force constants. Give [phonons]."
        return "would count χ twice, since bare = false. Give phonons.screening, the smearing and mesh of their run."

    def short_range(self, mesh: Mesh | None = None) -> ShortRange:
        """The force constants, once the springs are fitted, their run's χ is taken out and the sum rule is imposed.

        mesh: of k. Only bare springs that are fitted need it, for χ at the temperature of their frequencies.
        """
        if self.phonons is None:
            raise InputError("phonons: this needs force constants. Give some.")
        phonons = self.phonons
        fit = None
        if self.frequencies:
            fit = self._fitted_springs(self.frequencies, mesh)
            phonons = replace(from_springs(self.structure, fit.springs, self.masses), bare=phonons.bare)
        if self.screening and self.host:
            run = self.screening
            phonons = unscreened(phonons, self.host, run.mesh, run.temperature, run.smearing)
        return ShortRange(phonons.with_sum_rule() if self.sum_rule else phonons, fit)

    def dynamics(self, mesh: MeshLike, short: ShortRange | None = None) -> Dynamics:
        """The electrons on a mesh of k with the short-ranged force constants, as the solvers take them.

        short: what `short_range` gave, to spare doing that again.
        """
        if self.model is None:
            raise InputError(f"this {self.why_no_softening()}")
        response = Response(self.model, mesh)
        return Dynamics(response, (short or self.short_range(response.mesh)).phonons, self.adds_d2)

    def describe(self) -> dict[str, str]:
        """In words, by topic."""
        lengths = ", ".join(f"{length:.4g}" for length in np.linalg.norm(self.structure.cell, axis=1))
        facts = {
            "cell": "not given" if self.structure.is_placeholder else f"{lengths} Å",
            "sites": ", ".join(self.structure.labels),
        }
        if self.model:
            facts |= _describe_electrons(self.model)
        if self.phonons:
            facts["force constants"] = self._recipe()
        if self.phonons and self.phonons.dipoles:
            dipoles = self.phonons.dipoles
            facts["dipole forces"] = (
                f"from Born charges of up to {np.abs(dipoles.charges).max():.3g} e, with a mean ε∞ of "
                f"{np.trace(dipoles.dielectric) / 3:.3g}"
            )
        return facts

    def _recipe(self) -> str:
        if self.adds_d2:
            return "the pair repulsion, with D2 and χ added"
        if self.screening:
            return "given, less the χ of their own run, plus χ"
        return "given, plus χ" if self.adds_chi else "as given, with no χ added"

    def _fitted_springs(self, frequencies: Frequencies, mesh: Mesh | None) -> SpringFit:
        q = np.reshape(frequencies.q, (-1, 3))
        targets = np.array(frequencies.energies, float)
        chi: Array | float = 0.0
        if frequencies.temperature and self.host:
            if mesh is None:
                raise InputError("mesh: bare springs are fitted with χ, which needs a mesh of k. Give one.")
            response = Response(self.host, mesh)
            chi = np.array([response.chi(point, frequencies.temperature) for point in q])
        with located("phonons.frequencies"):
            fit = fit_springs(self.structure, self.masses, self.springs, q, targets, chi)
        if fit.largest_miss > _LARGEST_MISS * np.nanmax(np.abs(targets)):
            warn(f"The springs miss a given frequency by {1e3 * fit.largest_miss:.2g} meV. Add springs.")
        return fit

    def _check_masses(self) -> None:
        is_unknown = np.isnan(self.masses)
        if self.phonons and is_unknown.any():
            label = self.structure.labels[is_unknown.argmax()]
            raise InputError(f"masses: {label} is no element. Give its mass in amu.")

    def _check_screening(self) -> None:
        needs_chi = self.screening or (self.frequencies and self.frequencies.temperature)
        if needs_chi and not self.has_coupling:
            raise InputError("χ needs a `coupling`, or Slater-Koster bonds in the model.")
        if self.screening and self.phonons and self.phonons.bare:
            raise InputError("these force constants are bare, so `screening` would take χ out twice. Remove it.")

    def _check_frequencies(self) -> None:
        if self.frequencies is None:
            return
        if not (self.springs and self.phonons):
            raise InputError("`frequencies` fit the `springs`. List those too.")
        if bool(self.phonons.bare) != (self.frequencies.temperature is not None):
            raise InputError(
                "bare springs are fitted with χ at the `temperature` of the frequencies; others need none."
            )
        modes = 3 * len(self.masses)
        if len(self.frequencies.energies) != len(self.frequencies.q):
            raise InputError("frequencies: give one list of energies for each q.")
        if any(len(energies) != modes for energies in self.frequencies.energies):
            raise InputError(f'frequencies: each q needs {modes} energies, ascending, with "?" for unknown ones.')

    def _warn_of_what_is_left_out(self, check_decay: bool) -> None:
        if not (self.model and self.model.coupling and self.phonons):
            return
        if check_decay and self.adds_chi and self.model.bonds and not self.model.bonds.feel_stretching:
            warn(
                "No bond of the model has a decay, so stretching one does not couple to the electrons. Give the bonds "
                "a `decay`, or fit it to the bands of a scaled cell."
            )
        if self.phonons.dipoles and self.phonons.dipoles.is_polar:
            warn(
                "The phonons hold the dipole forces of an insulator. The model's carriers neither screen them nor "
                "couple to their field. For a metal, set `dipoles = false`."
            )


def _require_filling(model: ElectronLattice | None) -> None:
    if model and model.hamiltonian.electrons is None:
        raise InputError("model.electrons: this key is required. Count both spins, per cell.")


def _atoms(
    model: ElectronLattice | None, phonons: Phonons | None, springs: Sequence[Spring], structure: Structure | None
) -> Structure:
    """Those of the force constants come first, since a Wannier model may know no atoms."""
    if phonons:
        return phonons.structure
    if model:
        return model.structure
    if structure and springs:
        return structure
    raise InputError("give [model] for the electrons, [phonons] for the force constants, or both.")


def _on_atoms_of(model: ElectronLattice | None, phonons: Phonons) -> Phonons:
    """The force constants, with the atoms counted as the model's coupling counts them, if there is one."""
    if model is None or model.coupling is None or phonons.structure is model.structure:
        return phonons
    if model.bonds:
        with located("phonons"):
            return phonons.on(model.structure)
    # EPW counts the atoms as its force constants do, so to reorder those could only do harm.
    if not have_same_sites(model.structure, phonons.structure):
        raise InputError(
            "phonons: the force constants and the coupling are for other atoms, or list them in another order. Give "
            "those of one run, and give the model the structure of the force constants."
        )
    return phonons


def _is_bare(phonons: Phonons, said: bool | None, model: ElectronLattice | None) -> bool | None:
    """Whether χ is still to be added, from what the force constants know of themselves and what the caller `said`."""
    has_coupling = bool(model and model.coupling)
    if phonons.bare is None:
        if said is None and has_coupling:
            raise InputError(
                "say with `bare` whether the model's χ is still to be added (true), or the force constants already "
                "hold it, as those of a DFT run do (false)."
            )
        return said
    if said is not None and said != phonons.bare:
        fault = "are bare, so χ would be lost" if phonons.bare else "hold χ already, so it would be counted twice"
        raise InputError(f"bare: these force constants {fault}. Remove `bare`.")
    if phonons.bare and not has_coupling:
        warn(
            "The force constants are bare, and there is no coupling to add χ to them, so these are not the crystal's "
            "phonons. Give the model with its coupling."
        )
    return phonons.bare


def _describe_electrons(model: ElectronLattice) -> dict[str, str]:
    kind = "with overlap" if model.overlap else "orthogonal"
    coupling = "none"
    if model.coupling:
        coupling = f"to {len(model.coupling.moves)} of {3 * len(model.structure.labels)} displacements"
    if model.calibration != 1:
        coupling += f", with χ scaled by {model.calibration:.4g} in an earlier calibration"
    electrons = f"{model.hamiltonian.electrons:g} in {model.hamiltonian.size} orbitals, {kind}"
    return {"electrons": electrons, "coupling": coupling}
