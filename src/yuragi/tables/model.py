"""The tables that several tasks share: [model], [symmetry] and `mesh`."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import InputError, located, warn
from yuragi.formats.hwave import interaction_of, read_hwave, read_hwave_interaction
from yuragi.formats.hwave_input import read_hwave_input
from yuragi.formats.skf import read_skf
from yuragi.formats.wannier90 import WannierModels, read_models
from yuragi.models.changes import BandShape, with_hoppings, with_levels
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.slater_koster import Bond, SlaterKoster
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import Structure
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import EXACT, WANNIER_NOISE, find_symmetry
from yuragi.models.tight_binding import TightBinding, warn_of_units
from yuragi.models.written_out import Hopping, from_hoppings
from yuragi.tables.schema import Energy, Form, Length, Table, UpToThree, energy
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import IdealiseKey, StructureTable
from yuragi.tables.wannier import WannierEngineTable


def _amplitude(value: Any) -> float | list[float]:
    if isinstance(value, list) and len(value) != 2:
        raise InputError("a hopping is one number, or [real, imaginary].")
    return [energy(part) for part in value] if isinstance(value, list) else energy(value)


class HoppingTable(Table):
    R: UpToThree[Annotated[int, Field(ge=-1000, le=1000)]]
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    t: Annotated[Any, PlainValidator(_amplitude), Form("energy, or [real, imaginary]", "eV")]

    def build(self) -> Hopping:
        return Hopping(self.R, self.between, complex(*self.t) if isinstance(self.t, list) else self.t)


PairKey = Annotated[list[str], Field(min_length=2, max_length=2)]


class BondTable(Table):
    pair: PairKey
    distance: Annotated[Length, Field(gt=0)]
    hopping: UpToThree[Energy]
    overlap: Annotated[list[float], Field(max_length=3)] = Field(default_factory=list)
    decay: float = 0.0
    overlap_decay: float | None = None
    orbitals: Annotated[list[Literal["s", "p", "d"]], Field(min_length=2, max_length=2)] | None = None
    shell: Annotated[int, Field(ge=1, le=50)] | None = None


class HwaveTable(Table):
    transfer: str | None = None
    geometry: str | None = None
    coulomb_intra: str | None = None
    coulomb_inter: str | None = None
    hund: str | None = None
    exchange: str | None = None
    ising: str | None = None
    pair_hop: str | None = None
    input: str | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """`hwave = "run/input.toml"` is the same as `hwave = { input = "run/input.toml" }`."""
        return {"input": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("transfer", "input")
        if self.input and (others := [key for key, name in self if name and key != "input"]):
            raise InputError(f"`input` names H-wave's files itself. Remove `{others[0]}`, or name each file.")
        return self

    def interaction(self, sources: Sources, model: TightBinding) -> Interaction | None:
        if self.input:
            run = read_hwave_input(sources.path(self.input))
            return interaction_of(model, run.interactions, run.mode) if run.interactions else None
        names = self.model_dump(exclude={"transfer", "geometry", "input"}, exclude_none=True)
        paths: dict[str, Any] = {key: sources.path(name) for key, name in names.items()}
        return read_hwave_interaction(model, **paths) if paths else None


class ChangesTable(Table):
    """Applied in the order of these keys."""

    hoppings: list[HoppingTable] = Field(default_factory=list)
    level: dict[str, Energy] = Field(default_factory=dict)
    shift: dict[str, Energy] = Field(default_factory=dict)
    r: Annotated[float, Field(ge=0)] | None = None
    W: Annotated[Energy, Field(gt=0)] | None = None
    delta_E: Energy | None = None
    orbital: str | None = None
    other: str | None = None

    def shape(self, model: TightBinding) -> BandShape | None:
        return BandShape.of(model, self.orbital, self.other)

    def apply(self, model: TightBinding, symmetry: Symmetry) -> TightBinding:
        model = with_levels(
            with_hoppings(model, symmetry, [row.build() for row in self.hoppings]), symmetry, self.level
        )
        levels = np.diag(model.on_site).real
        model = with_levels(
            model, symmetry, {name: levels[model.index(name)] + step for name, step in self.shift.items()}
        )
        shape = self.shape(model)
        if (self.r, self.W, self.delta_E) == (None, None, None):
            return model
        if shape is None:
            raise InputError("r, W and delta_E need an orbital that hops on a square lattice. Name it as `orbital`.")
        return shape.changed(symmetry, r=self.r, W=self.W, delta_E=self.delta_E)


class ModelTable(Table):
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
        rare = [key for key in ("skf", "first_principles") if getattr(self, key)]
        self.exactly_one("wannier90", "hwave", "bonds" if self.bonds else "hoppings", *rare)
        if self.cutoff and not self.skf:
            raise InputError("`cutoff` applies to `skf` tables. Remove it.")
        if (self.hoppings is not None or self.bonds or rare) and not self.orbitals:
            raise InputError('hoppings need `orbitals`, a list like ["Cu:dx2-y2", "O1:px"].')
        if self.expand and self.hoppings is None:
            raise InputError("`expand` applies to hoppings that are written out. Remove it.")
        if self.idealise is not None and self.wannier90 is None and self.hwave is None:
            raise InputError("`idealise` applies here to the atoms of `wannier90` or `hwave`. Move it to [structure].")
        if bool(self.spin) != bool(self.first_principles and self.first_principles.spins):
            raise InputError(
                '`spin`, "up" or "down", chooses between the two models that `first_principles.spins` makes.'
            )
        if self.spinors:
            raise InputError("spinors: spin-orbit coupling is not supported. Make the model without it.")
        return self

    def engine_work(
        self, sources: Sources, structure: StructureTable | None, *, takes_one_spin: bool = False
    ) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        if self.spin and not takes_one_spin:
            raise InputError(
                "model.spin: this task treats paramagnetic electrons. Remove it and `spins`; `bands` and "
                "`force-theorem` take a spin-polarised model."
            )
        crystal = structure.build(sources) if structure else None
        return {"model.first_principles": self.first_principles.work(sources, crystal, self.orbitals)}

    def build(
        self,
        sources: Sources,
        structure: StructureTable | None,
        search: "SymmetryTable",
        *,
        zone_centred: bool = False,
        as_written: bool = False,
    ) -> tuple[TightBinding, Symmetry]:
        """The model with its changes, and its symmetry. `zone_centred` and `as_written` are `read_wannier90`'s.

        The symmetry is that which a solver would use, even if the model as written breaks it between its k-points.
        """
        source = repr((structure, zone_centred, self.model_dump(exclude={"electrons", "changes"})))
        model, written = sources.remembered(source, lambda: self._read(sources, structure, zone_centred=zone_centred))
        if changes := self.changes:
            # The images of a hopping are the model's, even if the solver is told to use no symmetry.
            whole = sources.remembered(
                f"{source} {search.tolerance}", lambda: find_symmetry(model, search.tolerance or 0.0)
            )
            with located("model.changes"):
                changed = changes.apply(model, whole)
                written = changes.apply(written, whole) if as_written and written is not model else changed
            model = changed
            warn_of_units(model, "model.changes")
        symmetry = sources.remembered(f"{source} {changes!r} {search!r}", lambda: search.find(model))
        if as_written:
            model = written
        with located("model.electrons"):
            electrons = model.electrons if self.electrons is None else self.electrons * (2 if self.spin else 1)
            return model.with_electrons(electrons), symmetry

    def written(self, structure: Structure) -> TightBinding:
        """The hoppings that are written out, without the bonds."""
        with located("model"):
            rows = [row.build() for row in self.hoppings or []]
            return from_hoppings(structure, self.orbitals or [], rows, expand=self.expand)

    def lattice(self, sources: Sources, table: StructureTable | None) -> ElectronLattice:
        """The model of `bonds` or `skf`, with its overlap and its coupling."""
        if table is None:
            raise InputError("structure: Slater-Koster bonds need this table, with `cell` and `sites`. Add it.")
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

    def _read(self, sources: Sources, table: StructureTable | None, *, zone_centred: bool = False) -> WannierModels:
        if self.bonds or self.skf:
            if (lattice := self.lattice(sources, table)).overlap:
                warn("The orbitals overlap. They were orthogonalised by Löwdin's method, which keeps the bands.")
            with located("model"):
                model = lattice.orthogonal()
            warn_of_units(model, "model.bonds")
            return WannierModels(model, model)
        structure = table.build(sources) if table else None
        options: dict[str, Any] = {
            "orbitals": self.orbitals,
            "structure": structure,
            "check_spinors": self.spinors is None,
            "idealise": self.idealise,
        }
        if self.wannier90 is not None:
            return read_models(sources.path(self.wannier90), zone_centred=zone_centred, **options)
        if files := self.hwave:
            geometry = sources.path(files.geometry) if files.geometry else None
            model = read_hwave(sources.path(files.transfer or files.input or ""), geometry, **options)
        elif self.first_principles:
            model = sources.made["model.first_principles"].models[self.spin == "down"]
        elif structure is None:
            raise InputError(
                "structure: hoppings that are written out need this table, with `cell` and `sites`. Add it."
            )
        else:
            model = self.written(structure)
            if self.spinors is None:
                check_not_spinors(model, "model.hoppings", EXACT)
        return WannierModels(model, model)

    def interaction(self, sources: Sources, model: TightBinding) -> Interaction | None:
        """The interaction that the model's own files give, if any."""
        return self.hwave.interaction(sources, model) if self.hwave else None


class SymmetryTable(Table):
    enabled: bool = True
    tolerance: Annotated[Energy, Field(ge=0)] | None = None

    def filled(self, source: ModelTable) -> Self:
        default = WANNIER_NOISE if source.wannier90 is not None or source.first_principles else EXACT
        return self if self.tolerance is not None else self.model_copy(update={"tolerance": default})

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
    if (
        not isinstance(counts, list)
        or not 1 <= len(counts) <= 3
        or any(type(n) is not int or not 0 < n < 10**7 for n in counts)
    ):
        raise InputError(f"{value!r} is not a mesh. Give up to three positive whole numbers, like [32, 32, 1].")
    return value


MeshKey = Annotated[Any, PlainValidator(_mesh), Form("mesh")]
MeshOrAuto = Annotated[
    Any, PlainValidator(lambda value: value if value == "auto" else _mesh(value)), Form("mesh, or `auto`")
]


def build_mesh(key: Any, structure: Structure) -> Mesh:
    with located("mesh"):
        return Mesh.conventional(structure, tuple(key["conventional"])) if isinstance(key, dict) else Mesh(tuple(key))
