"""The models that a result hands on to later steps, and the form in which each is stored.

That form is a promise: every later version reads it. So it is written out here, field by field, and does not follow
the classes by itself. Energies are in eV and lengths in Å, as in the models.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.bonds import Bonds
from yuragi.models.dipoles import Dipoles
from yuragi.models.electron_lattice import ElectronLattice, Tabulated, TwoCentre
from yuragi.models.interaction import Interaction, Shell
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.slater_koster import Exponential, Family, Radial, SlaterKoster
from yuragi.models.spins import SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.record import Tree


@dataclass(frozen=True, eq=False)
class Products:
    """The models of a result. One that its task does not give is None."""

    structure: Structure | None = None
    electrons: TightBinding | None = None
    interaction: Interaction | None = None  # among the orbitals of `electrons`
    spins: SpinModel | None = None
    phonons: Phonons | None = None
    coupling: ElectronLattice | None = None  # the electrons, with how they follow the atoms

    def to_trees(self) -> dict[str, Tree]:
        """Arrays and plain values, by kind."""
        models = {field.name: getattr(self, field.name) for field in fields(self)}
        return {kind: KINDS[kind].to_tree(model) for kind, model in models.items() if model is not None}

    @classmethod
    def from_trees(cls, trees: Mapping[str, Tree]) -> "Products":
        return cls(**{kind: taken(kind, tree) for kind, tree in trees.items() if kind in KINDS})


def add_cautions(tree: Tree, messages: Sequence[str]) -> None:
    """Leave warnings with a product that matter only to whoever goes on with it, such as what a model leaves out."""
    if messages:
        tree["cautions"] = [*tree.get("cautions", ()), *messages]


def add_moments(tree: Tree, moments: Array | None) -> None:
    """Leave with a structure the moments that its file held, (site,) or (site, 3), if it held any."""
    if moments is not None:
        tree["moments"] = moments


def taken(kind: str, tree: Tree) -> Any:
    """The model of a product, with a warning of each of its cautions."""
    for message in tree.get("cautions", ()):
        warn(message)
    return KINDS[kind].from_tree(tree)


def trees_of_lattice(model: ElectronLattice) -> dict[str, Tree]:
    """The products `electrons` and, if it has one, `coupling`, of electrons whose orbitals may overlap.

    The overlap is stored with the `electrons`. They are orthogonalised when they are read, so that only a step that
    takes them pays for it.
    """
    trees = {"electrons": _electrons_tree(model.hamiltonian)}
    if model.overlap:
        trees["electrons"]["overlap"] = _electrons_tree(model.overlap)
    if model.coupling:
        trees["coupling"] = _coupling_tree(model)
    return trees


def _structure_tree(structure: Structure) -> Tree:
    return {
        "cell": structure.cell,
        "positions": structure.positions,
        "labels": list(structure.labels),
        "elements": list(structure.elements),
        "aliases": [[name, list(labels)] for name, labels in structure.aliases.items()],
        "is_placeholder": bool(structure.is_placeholder),
        "is_settled": bool(structure.is_settled),
    }


def _structure(tree: Tree) -> Structure:
    return Structure(
        tree["cell"],
        tree["positions"],
        tuple(tree["labels"]),
        tuple(tree["elements"]),
        is_placeholder=tree["is_placeholder"],
        aliases={name: tuple(labels) for name, labels in tree["aliases"]},
        is_settled=tree["is_settled"],
    )


def _electrons_tree(model: TightBinding) -> Tree:
    return {
        "structure": _structure_tree(model.structure),
        "orbitals": [[orbital.site, orbital.name] for orbital in model.orbitals],
        "cells": model.cells,
        "hoppings": model.hoppings,
        "electrons": model.electrons,
    }


def _electrons(tree: Tree) -> TightBinding:
    orbitals = tuple(Orbital(site, name) for site, name in tree["orbitals"])
    model = TightBinding(_structure(tree["structure"]), orbitals, tree["cells"], tree["hoppings"], tree["electrons"])
    if "overlap" not in tree:
        return model
    note("model", "The orbitals of the result overlap. They were orthogonalised by Löwdin's method.")
    return ElectronLattice(model, overlap=_electrons(tree["overlap"])).orthogonal()


def _interaction_tree(interaction: Interaction) -> Tree:
    return {"shells": [{"orbitals": list(shell.orbitals), "u": shell.u} for shell in interaction.shells]}


def _interaction(tree: Tree) -> Interaction:
    return Interaction(tuple(Shell(tuple(shell["orbitals"]), shell["u"]) for shell in tree["shells"]))


def _spins_tree(model: SpinModel) -> Tree:
    spins = [
        {
            "site": spin.site,
            "species": spin.species,
            "fraction": spin.fraction,
            "moment": spin.moment,
            "length": spin.length,
            "quadratic": list(spin.anisotropy.quadratic),
            "cubic": list(spin.anisotropy.cubic),
            "quartic": list(spin.anisotropy.quartic),
        }
        for spin in model.spins
    ]
    return {
        "structure": _structure_tree(model.structure),
        "spins": spins,
        "bond_ends": model.bonds.ends,
        "bond_cells": model.bonds.cells,
        "exchange": model.exchange,
        "tensors": model.tensors if model.tensors.any() else None,
        "field": list(model.field),
        "kind": model.kind,
        "source": model.source,
    }


def _spins(tree: Tree) -> SpinModel:
    spins = []
    for spin in tree["spins"]:
        anisotropy = SingleIon(tuple(spin["quadratic"]), tuple(spin["cubic"]), tuple(spin["quartic"]))
        spins.append(Spin(spin["site"], spin["species"], spin["fraction"], spin["moment"], spin["length"], anisotropy))
    tensors = np.zeros((len(tree["exchange"]), 3, 3)) if tree["tensors"] is None else tree["tensors"]
    return SpinModel(
        _structure(tree["structure"]),
        tuple(spins),
        Bonds(tree["bond_ends"], tree["bond_cells"]),
        tree["exchange"],
        tensors,
        field=tuple(tree["field"]),
        kind=tree["kind"],
        source=tree["source"],
    )


def _phonons_tree(phonons: Phonons) -> Tree:
    tree = {
        "structure": _structure_tree(phonons.structure),
        "masses": phonons.masses,
        "cells": phonons.cells,
        "constants": phonons.constants,
        "bare": phonons.bare,
    }
    if mesh := phonons.mesh:
        tree["mesh"] = {"shape": list(mesh.shape), "axes": mesh.axes}
    if dipoles := phonons.dipoles:
        tree["dipoles"] = {
            "cell": dipoles.cell,
            "positions": dipoles.positions,
            "charges": dipoles.charges,
            "dielectric": dipoles.dielectric,
            "split": dipoles.split,
            "summed_axes": list(dipoles.summed_axes),
        }
    return tree


def _phonons(tree: Tree) -> Phonons:
    mesh = dipoles = None
    if stored := tree.get("mesh"):
        mesh = Mesh(tuple(stored["shape"]), stored["axes"])
    if stored := tree.get("dipoles"):
        geometry = stored["cell"], stored["positions"]
        summed_axes = tuple(stored["summed_axes"])
        dipoles = Dipoles(*geometry, stored["charges"], stored["dielectric"], stored["split"], summed_axes)
    structure = _structure(tree["structure"])
    return Phonons(structure, tree["masses"], tree["cells"], tree["constants"], mesh, dipoles, tree.get("bare"))


def _law_tree(law: Radial) -> Tree | None:
    """How the integrals depend on the distance r; None for a Python caller's own function, which has no stored form.

    Each law gives the hopping and the overlap, each σ, π and δ: (2, 3).
    exponential: values exp(−decays (r − distance)), with one decay for the hopping and one for the overlap.
    b_spline: Σ_i coefficients[i] B_i(r), for the B-splines of this degree on these knots, as de Boor defines them.
    """
    if isinstance(law, Exponential):
        return {"exponential": {"values": law.values.tolist(), "distance": law.distance, "decays": law.decays.tolist()}}
    from scipy.interpolate import BSpline

    if isinstance(law, BSpline):
        return {"b_spline": {"knots": law.t, "coefficients": law.c, "degree": int(law.k)}}
    return None


def _law(tree: Tree) -> Radial:
    if stored := tree.get("exponential"):
        return Exponential(np.array(stored["values"], float), stored["distance"], np.array(stored["decays"], float))
    from scipy.interpolate import BSpline

    stored = tree["b_spline"]
    return BSpline(stored["knots"], stored["coefficients"], stored["degree"])


def _bonds_tree(bonds: SlaterKoster) -> Tree | None:
    """None if a law has no stored form. A later step that needs the bonds is then refused."""
    families = [
        {
            "ends": family.bonds.ends,
            "cells": family.bonds.cells,
            "momenta": [int(momentum) for momentum in family.momenta],
            "law": _law_tree(family.radial),
        }
        for family in bonds.families
    ]
    if any(family["law"] is None for family in families):
        return None
    return {
        "structure": _structure_tree(bonds.structure),
        "orbitals": [[orbital.site, orbital.name] for orbital in bonds.orbitals],
        "families": families,
    }


def _bonds(tree: Tree) -> SlaterKoster:
    orbitals = tuple(Orbital(site, name) for site, name in tree["orbitals"])
    families = tuple(
        Family(Bonds(family["ends"], family["cells"]), tuple(family["momenta"]), _law(family["law"]))
        for family in tree["families"]
    )
    return SlaterKoster(_structure(tree["structure"]), orbitals, families)


def _coupling_tree(model: ElectronLattice) -> Tree:
    tree = {"hamiltonian": _electrons_tree(model.hamiltonian), "calibration": model.calibration}
    if model.bonds:
        tree["bonds"] = _bonds_tree(model.bonds)
    if model.overlap:
        tree["overlap"] = _electrons_tree(model.overlap)
    if model.repulsion:
        tree["repulsion"] = _phonons_tree(model.repulsion)
    coupling = model.coupling
    if isinstance(coupling, TwoCentre):
        tree["two_centre"] = {"cells": coupling.cells, "moves": coupling.moves, "terms": coupling.terms}
    elif isinstance(coupling, Tabulated):
        tree["tabulated"] = {
            "cells": coupling.cells,
            "shifts": coupling.shifts,
            "data": np.asarray(coupling.data),
            "cell_weights": coupling.cell_weights,
            "shift_weights": coupling.shift_weights,
        }
    return tree


def _coupling(tree: Tree) -> ElectronLattice:
    coupling: TwoCentre | Tabulated | None = None
    if stored := tree.get("two_centre"):
        coupling = TwoCentre(stored["cells"], stored["moves"], stored["terms"])
    elif stored := tree.get("tabulated"):
        weights = stored["cell_weights"], stored["shift_weights"]
        coupling = Tabulated(stored["cells"], stored["shifts"], stored["data"], *weights)
    return ElectronLattice(
        _electrons(tree["hamiltonian"]),
        overlap=_electrons(tree["overlap"]) if "overlap" in tree else None,
        coupling=coupling,
        bonds=_bonds(tree["bonds"]) if tree.get("bonds") else None,
        repulsion=_phonons(tree["repulsion"]) if "repulsion" in tree else None,
        calibration=tree.get("calibration", 1.0),
    )


class Kind(NamedTuple):
    model: type
    words: str  # in a message
    to_tree: Callable[[Any], Tree]
    from_tree: Callable[[Tree], Any]


KINDS = {
    "structure": Kind(Structure, "a structure", _structure_tree, _structure),
    "electrons": Kind(TightBinding, "electrons", _electrons_tree, _electrons),
    "interaction": Kind(Interaction, "an interaction", _interaction_tree, _interaction),
    "spins": Kind(SpinModel, "a spin model", _spins_tree, _spins),
    "phonons": Kind(Phonons, "phonons", _phonons_tree, _phonons),
    "coupling": Kind(ElectronLattice, "a coupling", _coupling_tree, _coupling),
}
