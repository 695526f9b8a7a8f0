"""The tables that several tasks share: [model], [symmetry] and `mesh`."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import InputError, located, warn
from yuragi.formats.hwave import read_hwave
from yuragi.formats.skf import read_skf
from yuragi.formats.wannier90 import WannierModels, read_models
from yuragi.models.changes import BandShape
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.handing_on import require_same_crystal
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.slater_koster import Bond, SlaterKoster
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import Structure
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import EXACT, WANNIER_NOISE, find_symmetry
from yuragi.models.tight_binding import TightBinding, warn_of_units
from yuragi.models.written_out import from_hoppings
from yuragi.tables.model_parts import BondTable, ChangesTable, HoppingTable, HwaveTable
from yuragi.tables.model_parts import PairKey as PairKey
from yuragi.tables.schema import Energy, Form, Length, Table
from yuragi.tables.sources import EngineWork, ModelSource, Sources
from yuragi.tables.structure import IdealiseKey, StructureTable
from yuragi.tables.wannier import WannierEngineTable

ENGINE_LACKS_ATOMS = "model.first_principles: this needs [structure] and `model.orbitals`. Add them."


class ModelTable(ModelSource):
    product = "electrons"
    file_keys = ("wannier90", "skf")

    electrons: float | None = None
    wannier90: str | None = None
    hwave: HwaveTable | None = None
    first_principles: WannierEngineTable | None = None
    hoppings: list[HoppingTable] | None = None
    bonds: Annotated[list[BondTable], Field(min_length=1)] | None = None
    skf: Annotated[list[str], Field(min_length=1)] | None = None
    cutoff: Annotated[Length, Field(gt=0)] | None = None
    orbitals: Annotated[list[str], Field(min_length=1)] | None = None
    expand: bool = False
    spinors: bool | None = None
    spin: Literal["up", "down"] | None = None
    changes: ChangesTable | None = None
    idealise: IdealiseKey | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.result is not None:
            self._refuse_keys_of_other_sources()
            return self
        rare = [key for key in ("skf", "first_principles") if getattr(self, key)]
        self.exactly_one("wannier90", "hwave", "bonds" if self.bonds else "hoppings", *rare)
        return self

    @model_validator(mode="after")
    def _keys_fit_the_source(self) -> Self:
        are_files = self.wannier90 is not None or self.hwave is not None
        if self.cutoff and not self.skf:
            raise InputError("`cutoff` applies to `skf` tables. Remove it.")
        if not (self.orbitals or are_files or self.result):
            raise InputError('hoppings need `orbitals`, a list like ["Cu:dx2-y2", "O1:px"].')
        if self.expand and self.hoppings is None:
            raise InputError("`expand` applies to hoppings that are written out. Remove it.")
        if self.idealise is not None and not are_files:
            raise InputError("`idealise` applies here to the atoms of `wannier90` or `hwave`. Move it to [structure].")
        return self

    @model_validator(mode="after")
    def _spin_is_known(self) -> Self:
        is_polarised = bool(self.first_principles and self.first_principles.spins)
        if bool(self.spin) != is_polarised:
            raise InputError(
                '`spin`, "up" or "down", chooses between the two models that `first_principles.spins` makes.'
            )
        if self.spinors:
            raise InputError("spinors: spin-orbit coupling is not supported. Make the model without it.")
        return self

    def _refuse_keys_of_other_sources(self) -> None:
        for key, value in self:
            if key not in ("result", "electrons", "changes") and value is not type(self).model_fields[key].default:
                cure = "Move them to `changes.hoppings`." if key == "hoppings" else "Remove it."
                raise InputError(
                    f"a `result` is a finished model, which takes `electrons` and `changes` but no `{key}`. {cure}"
                )

    @property
    def is_from_wannier_functions(self) -> bool:
        return self.wannier90 is not None or self.first_principles is not None

    @property
    def lacks_filling(self) -> bool:
        """Whether the keys show that it has no number of electrons. Other sources may bring their own."""
        return self.electrons is None and bool(self.wannier90 or self.hoppings or self.bonds)

    def lacks_lattice(self, structure: StructureTable | None) -> bool:
        """Whether the keys show that its cell will be a nominal one."""
        return structure is None and bool(self.hwave and self.hwave.transfer and not self.hwave.geometry)

    def check_beside(self, structure: StructureTable | None, *, takes_one_spin: bool = False) -> None:
        """For the job's validator: refuse a source that does not suit the task, or lacks the [structure] it needs."""
        if self.spin and not takes_one_spin:
            raise InputError(
                "model.spin: this task treats paramagnetic electrons. Remove it and `spins`; `bands` and "
                "`force-theorem` take a spin-polarised model."
            )
        if structure is not None:
            structure.require_crystal()
        elif self.bonds or self.skf:
            raise InputError("structure: Slater-Koster bonds need this table, with `cell` and `sites`. Add it.")
        elif self.hoppings is not None:
            raise InputError(
                "structure: hoppings that are written out need this table, with `cell` and `sites`. Add it."
            )
        elif self.first_principles:
            raise InputError(ENGINE_LACKS_ATOMS)

    def engine_work(self, sources: Sources, structure: StructureTable | None) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        crystal = structure.build(sources) if structure else None
        return {"model.first_principles": self.first_principles.work(sources, crystal, self.orbitals)}

    def build(
        self, sources: Sources, structure: StructureTable | None, search: "SymmetryTable"
    ) -> tuple[TightBinding, Symmetry]:
        """The model with its changes and its filling, and its symmetry.

        A task that gives the model as its product passes both through `models.handing_on.handed_on`.
        """
        forms, symmetry = self._unfilled(sources, structure, search, needs_both=False)
        return self._filled(forms.symmetric), symmetry

    def build_both_forms(
        self, sources: Sources, structure: StructureTable | None, search: "SymmetryTable"
    ) -> tuple[WannierModels, Symmetry]:
        """The same, and also the model as Wannier90 would interpolate it, which may break that symmetry."""
        forms, symmetry = self._unfilled(sources, structure, search, needs_both=True)
        return WannierModels(self._filled(forms.symmetric), self._filled(forms.as_written)), symmetry

    def written(self, structure: Structure) -> TightBinding:
        """The hoppings that are written out, without the bonds."""
        with located("model"):
            rows = [row.build() for row in self.hoppings or []]
            return from_hoppings(structure, self.orbitals or [], rows, expand=self.expand)

    def has_coupling(self, sources: Sources) -> bool:
        """Whether the hoppings follow the atoms: those of `bonds`, of `skf`, or of a `result` that has a coupling."""
        if self.result is not None:
            return sources.offers(self.result, "coupling")
        return bool(self.bonds or self.skf)

    def lattice(self, sources: Sources, table: StructureTable | None) -> ElectronLattice:
        """The model of `bonds`, `skf` or `result`, with its overlap and its coupling, and without `changes`."""
        if self.result is not None:
            return self._lattice_of_result(self.result, sources, table)
        assert table is not None  # `check_beside` saw to it
        structure = table.build(sources)
        if self.skf:
            paths = [sources.path(name) for name in self.skf]
            with located("model"):
                return read_skf(paths, structure, self.orbitals or [], electrons=self.electrons, cutoff=self.cutoff)
        rigid = self.written(structure)
        with located("model"):
            bonds = SlaterKoster.of(structure, rigid.orbitals, [Bond(**vars(row)) for row in self.bonds or []])
            return ElectronLattice.from_bonds(rigid.with_electrons(self.electrons), bonds)

    def shape(self, model: TightBinding) -> BandShape | None:
        return (self.changes or ChangesTable()).shape(model)

    def interaction(self, sources: Sources, model: TightBinding) -> Interaction | None:
        """The interaction that the model's own files give, if any."""
        return self.hwave.interaction(sources, model) if self.hwave else None

    def _unfilled(
        self, sources: Sources, structure: StructureTable | None, search: "SymmetryTable", *, needs_both: bool
    ) -> tuple[WannierModels, Symmetry]:
        """The model with its changes, and its symmetry. A sweep reads it and finds that once, where it can."""
        source = repr((structure, self.model_dump(exclude={"electrons", "changes"})))
        read = sources.remembered(source, lambda: self._read(sources, structure))
        forms = read if needs_both else WannierModels(read.symmetric, read.symmetric)
        if self.changes:
            # The images of a hopping are the model's, even if the solver is told to use no symmetry.
            whole = sources.remembered(
                f"{source} {search.tolerance}", lambda: find_symmetry(read.symmetric, search.tolerance or 0.0)
            )
            forms = _changed(forms, self.changes, whole)
        symmetry = sources.remembered(f"{source} {self.changes!r} {search!r}", lambda: search.find(forms.symmetric))
        return forms, symmetry

    def _filled(self, model: TightBinding) -> TightBinding:
        """With `electrons`, if they are given. A model counts both spins, so those of one `spin` are doubled."""
        if self.electrons is None:
            return model
        with located("model.electrons"):
            return model.with_electrons(2 * self.electrons if self.spin else self.electrons)

    def _read(self, sources: Sources, table: StructureTable | None) -> WannierModels:
        """Both forms of the model, before its changes. Only for Wannier90's files may they differ."""
        if self.wannier90 is not None:
            options = self._reader_options(sources, table)
            return read_models(sources.path(self.wannier90), zone_centred=False, **options)
        if self.result is not None:
            model = self._electrons_of_result(self.result, sources, table)
        elif self.bonds or self.skf:
            model = self._orthogonalised(sources, table)
        elif self.hwave:
            options = self._reader_options(sources, table)
            geometry = sources.path(self.hwave.geometry) if self.hwave.geometry else None
            model = read_hwave(sources.path(self.hwave.transfer or self.hwave.input or ""), geometry, **options)
        elif self.first_principles:
            model = sources.made["model.first_principles"].models[1 if self.spin == "down" else 0]
        else:
            model = self._typed_in(sources, table)
        return WannierModels(model, model)

    def _reader_options(self, sources: Sources, table: StructureTable | None) -> dict[str, Any]:
        return {
            "orbitals": self.orbitals,
            "structure": table.build(sources) if table else None,
            "check_spinors": self.spinors is None,
            "idealise": self.idealise,
        }

    def _typed_in(self, sources: Sources, table: StructureTable | None) -> TightBinding:
        assert table is not None  # `check_beside` saw to it
        model = self.written(table.build(sources))
        if self.spinors is None:
            check_not_spinors(model, "model.hoppings", EXACT)
        return model

    def _orthogonalised(self, sources: Sources, table: StructureTable | None) -> TightBinding:
        lattice = self.lattice(sources, table)
        if lattice.overlap:
            warn("The orbitals overlap. They were orthogonalised by Löwdin's method, which keeps the bands.")
        with located("model"):
            model = lattice.orthogonal()
        warn_of_units(model, "model.bonds")
        return model

    def _electrons_of_result(self, result: str, sources: Sources, table: StructureTable | None) -> TightBinding:
        model = sources.product(result, TightBinding)
        _require_own_structure(model, sources, table)
        warn_of_units(model, "model.result")
        return model

    def _lattice_of_result(self, result: str, sources: Sources, table: StructureTable | None) -> ElectronLattice:
        if not sources.offers(result, "coupling"):
            return ElectronLattice(self._filled(self._electrons_of_result(result, sources, table)))
        lattice = sources.product(result, ElectronLattice)
        _require_own_structure(lattice.hamiltonian, sources, table)
        return replace(lattice, hamiltonian=self._filled(lattice.hamiltonian))


def _require_own_structure(model: TightBinding, sources: Sources, table: StructureTable | None) -> None:
    """Other tables may need [structure] beside a `result`, but the hoppings would not follow another one."""
    if table is not None:
        structure = table.build(sources)
        with located("structure"):
            require_same_crystal(model, structure)


def _changed(forms: WannierModels, changes: ChangesTable, symmetry: Symmetry) -> WannierModels:
    with located("model.changes"):
        symmetric = as_written = changes.apply(forms.symmetric, symmetry)
        if forms.as_written is not forms.symmetric:
            as_written = changes.apply(forms.as_written, symmetry)
    warn_of_units(symmetric, "model.changes")
    return WannierModels(symmetric, as_written)


class SymmetryTable(Table):
    enabled: bool = True
    tolerance: Annotated[Energy, Field(ge=0)] | None = None

    def filled(self, source: ModelTable) -> Self:
        """With the default tolerance for this source. A `result` is exact, since its step has averaged the noise."""
        if self.tolerance is not None:
            return self
        return self.model_copy(update={"tolerance": WANNIER_NOISE if source.is_from_wannier_functions else EXACT})

    def find(self, model: TightBinding) -> Symmetry:
        if not self.enabled:
            return Symmetry.none(model)
        with located("structure"):
            return find_symmetry(model, self.tolerance or 0.0)


def _mesh(value: Any) -> Any:
    counts = value
    if isinstance(value, dict):
        if list(value) != ["conventional"]:
            raise InputError("the one key of this table is `conventional`, like { conventional = [32, 32, 2] }.")
        counts = value["conventional"]
    is_list = isinstance(counts, list) and 1 <= len(counts) <= 3
    if not is_list or any(type(count) is not int or not 0 < count < 10**7 for count in counts):
        raise InputError(f"{value!r} is not a mesh. Give up to three positive whole numbers, like [32, 32, 1].")
    return value


def _mesh_or_auto(value: Any) -> Any:
    return value if value == "auto" else _mesh(value)


MeshKey = Annotated[Any, PlainValidator(_mesh), Form("mesh")]
MeshOrAuto = Annotated[Any, PlainValidator(_mesh_or_auto), Form("mesh, or `auto`")]


def build_mesh(key: Any, structure: Structure) -> Mesh:
    """The mesh that a `MeshKey` stands for."""
    with located("mesh"):
        if isinstance(key, dict):
            return Mesh.conventional(structure, tuple(key["conventional"]))
        return Mesh(tuple(key))
