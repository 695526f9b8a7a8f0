"""The [model] table of a `force-theorem` job, which makes one Hamiltonian for each spin."""

from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from yuragi.errors import InputError, collect_notes, collect_warnings, located, note
from yuragi.formats.wannier90 import read_wannier90
from yuragi.formats.wannier_run import find_files
from yuragi.magnetism.polarised import matched
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import TightBinding
from yuragi.tables.faults import checked
from yuragi.tables.model import ENGINE_LACKS_ATOMS
from yuragi.tables.schema import Energy, Form, Table
from yuragi.tables.sources import ModelSource, Sources
from yuragi.tables.structure import IdealiseKey, StructureTable
from yuragi.tables.wannier import WannierEngineTable

_KEYS_OF_FILES = ("orbitals", "share_images", "idealise")


class OneSpinTable(ModelSource):
    """The electrons of an earlier result, as those of one spin."""

    product = "electrons"


def _seedname_or_result(value: Any) -> OneSpinTable | str:
    if isinstance(value, str):
        return value
    table = checked(OneSpinTable, value) if isinstance(value, dict) else None
    if table is None or table.result is None:
        raise InputError('give the seedname of a Wannier90 run, or a table like { result = "up" }.')
    return table


def _as_given(value: OneSpinTable | str) -> Any:
    return value if isinstance(value, str) else value.model_dump()


OneSpinKey = Annotated[
    OneSpinTable | str,
    PlainValidator(_seedname_or_result),
    PlainSerializer(_as_given),
    Form("seedname, or `{ result = … }`"),
]


class PolarisedModel(NamedTuple):
    up: TightBinding  # with the electrons of both spins, unless `mu` is given
    down: TightBinding
    mu: float | None  # eV
    with_shared_images: tuple[TightBinding, TightBinding] | None  # if the hoppings were taken as listed, by default


class PolarisedModelTable(Table):
    file_keys = ("up", "down")

    up: OneSpinKey | None = None
    down: OneSpinKey | None = None
    first_principles: WannierEngineTable | None = None
    orbitals: Annotated[list[str], Field(min_length=1)] | None = None
    electrons: float | None = None
    fermi_energy: Energy | None = None
    share_images: bool | None = None
    idealise: IdealiseKey | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        for spin in "up", "down":
            self.exactly_one(spin, "first_principles")
        if self.first_principles and not self.first_principles.spins:
            raise InputError("first_principles.spins: give the signs of the moments, like { Fe = 1 }.")
        for key in _KEYS_OF_FILES:
            if self._has_two_results and getattr(self, key) is not None:
                raise InputError(f"a `result` is a finished model, which takes no `{key}`. Remove it.")
        if self._names_filling or not (self.first_principles or self._has_two_results):
            self.exactly_one("electrons", "fermi_energy")
        return self

    @property
    def _has_two_results(self) -> bool:
        return isinstance(self.up, OneSpinTable) and isinstance(self.down, OneSpinTable)

    @property
    def _names_filling(self) -> bool:
        return self.electrons is not None or self.fermi_energy is not None

    def check_beside(self, structure: StructureTable | None) -> None:
        """For the job's validator: two results have their own structure, and an engine needs one."""
        if structure and self._has_two_results:
            raise InputError("structure: the results of [model] have their own structure. Remove this table.")
        if self.first_principles and not (structure and self.orbitals):
            raise InputError(ENGINE_LACKS_ATOMS)
        if structure:
            structure.require_crystal()

    def build(self, sources: Sources, structure: Structure | None) -> PolarisedModel:
        """structure: the job's [structure], which takes the place of that in the files."""
        mu = self.fermi_energy
        leaves_images_open = self._leaves_images_open(sources)
        if self.first_principles:
            made = sources.made["model.first_principles"]
            up, down = made.models
            mu = mu if self._names_filling else made.fermi_level
        else:
            share_images = not leaves_images_open if self.share_images is None else self.share_images
            up, down = self._read(sources, structure, share_images=share_images)
        with located("model"):
            matched(up, down)  # for its refusals
            up = up.with_electrons(self._filling(up, down))
            if up.structure.is_placeholder:
                raise InputError("the files give no lattice. Put the .win beside them, or give [structure].")
        if not leaves_images_open:
            return PolarisedModel(up, down, mu, None)
        with collect_warnings(), collect_notes():  # of a model that is only compared with
            return PolarisedModel(up, down, mu, self._read(sources, structure, share_images=True))

    def _filling(self, up: TightBinding, down: TightBinding) -> float | None:
        """The electrons of both spins; None if the Fermi level is given."""
        if self._names_filling or not self._has_two_results:
            return self.electrons
        if up.electrons is None or up.electrons != down.electrons:
            raise InputError("the two results have no filling in common. Give `electrons` or `fermi_energy`.")
        note("electrons", f"{up.electrons:g} per cell for the two spins together, as in each of the two results")
        return up.electrons

    def _leaves_images_open(self, sources: Sources) -> bool:
        """Nothing says whether a hopping is to be shared among its images: no key, no `_wsvec.dat`, and no result.

        A result has them shared, so a seedname beside it is read alike.
        """
        seednames = [sources.path(given) for given in (self.up, self.down) if isinstance(given, str)]
        if len(seednames) < 2 or self.share_images is not None:
            return False
        return not any("_wsvec.dat" in find_files(seedname) for seedname in seednames)

    def _read(
        self, sources: Sources, structure: Structure | None, *, share_images: bool
    ) -> tuple[TightBinding, TightBinding]:
        def model_of(given: OneSpinTable | str | None) -> TightBinding:
            if isinstance(given, OneSpinTable):
                return sources.product(given.result or "", TightBinding)
            return read_wannier90(
                sources.path(given or ""),
                orbitals=self.orbitals,
                structure=structure,
                check_spinors=False,
                zone_centred=not share_images,
                idealise=True if self.idealise is None else self.idealise,
            )

        return model_of(self.up), model_of(self.down)
