"""A molecule or a crystal with its nuclei and its electronic basis, and PySCF's view of it."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.arguments import as_array
from yuragi.models.bonds import overlapping
from yuragi.models.mesh import Mesh, as_mesh
from yuragi.models.structure import Structure, numbered, reduced_basis, require_structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.limits import memory_limit
from yuragi.quantum_nuclei.nuclei import Nucleus, require_elements, require_extra
from yuragi.units import AMU, BOHR

CLOSEST = 0.45  # Å; nearer nuclei would overlap
_NON_METALS = {1, 2, *range(5, 11), *range(14, 19), *range(32, 37), 52, 53, 54, 86}  # by atomic number
_DENSE = 60.0  # Å³ for each atom; with more, the cell is taken to hold a vacuum
_BOX_MARGIN = 20.0  # Å, the least vacuum that `molecule` leaves
_ISOLATED = 15.0  # Å of vacuum: less than that margin, of which a relaxation may take some


def molecule(elements: Sequence[str], xyz: Array, labels: Sequence[str] | None = None) -> Structure:
    """A molecule as a structure, in a box that only serves to find its symmetry.

    elements: a symbol for each atom.
    xyz: (n_atoms, 3), in Å.
    labels: by default the elements, numbered where they repeat.
    """
    xyz = as_array("xyz", xyz, (len(elements), 3), "three Cartesian coordinates for each atom, in Å")
    side = 4 * np.ptp(xyz, axis=0).max() + _BOX_MARGIN
    return Structure(side * np.eye(3), xyz / side, numbered(labels or elements), tuple(elements))


def is_isolated(structure: Structure) -> bool:
    """Whether a wide vacuum parts the atoms from their images along all three axes, as in the box of `molecule`."""
    heights = 2 * np.pi / np.linalg.norm(structure.reciprocal, axis=1)  # between the cell's opposite faces
    gaps = heights * (1 - np.ptp(structure.positions, axis=0))
    return bool(gaps.min() > _ISOLATED)


@dataclass(frozen=True, eq=False)
class System:
    """A molecule or a crystal, with its nuclei and its electronic basis.

    nuclei: one for each site, as `nuclei_of` gives them.
    electron_basis: PySCF's name, for all atoms or by element.
    mesh: the numbers of k-points; None for a molecule.
    cartesian: use Cartesian Gaussians, in both bases.
    charge: in e.
    """

    structure: Structure
    nuclei: tuple[Nucleus, ...]
    electron_basis: str | Mapping[str, str]
    mesh: tuple[int, ...] | None = None
    cartesian: bool = False
    charge: int = 0

    def __post_init__(self) -> None:
        require_structure(self.structure)
        if len(self.nuclei) != len(self.structure.labels):
            raise InputError("nuclei: give one for each site, as `nuclei_of(structure)` does.")
        if self.mesh is not None:
            vars(self).update(mesh=as_mesh(self.mesh).shape)

    @property
    def xyz(self) -> Array:
        """Of the sites, (n_atoms, 3), in bohr."""
        return self.structure.xyz / BOHR

    @property
    def lattice(self) -> Array:
        """Its shortest vectors as rows, (3, 3), in bohr."""
        return reduced_basis(self.structure.cell) @ self.structure.cell / BOHR

    @property
    def charges(self) -> Array:
        """Z of each nucleus."""
        return np.array([atomic_numbers[name] for name in self.structure.species])

    @property
    def electron_count(self) -> int:
        """In one cell."""
        return int(self.charges.sum()) - self.charge

    @property
    def masses(self) -> Array:
        """In amu."""
        return np.array([nucleus.mass for nucleus in self.nuclei]) / AMU

    @property
    def quantum(self) -> list[int]:
        """The sites whose nuclei have an orbital."""
        return [site for site, nucleus in enumerate(self.nuclei) if nucleus.exponents]

    @property
    def is_diatomic(self) -> bool:
        return self.mesh is None and len(self.nuclei) == 2

    @property
    def k(self) -> Array:
        """The points of the mesh, (k, 3), reduced; Γ alone for a molecule."""
        return Mesh(self.mesh or (1,)).points

    @property
    def wave_vectors(self) -> Array:
        """The same in Cartesian axes, in 1/bohr."""
        return self.k @ self.structure.reciprocal * BOHR

    @cached_property
    def functions(self) -> int:
        """Of the electronic basis, in one cell."""
        from pyscf import gto

        count = 0
        for element, atoms in Counter(self.structure.species).items():
            options = {"basis": self._basis(element), "cart": self.cartesian, "spin": None, "verbose": 0}
            count += atoms * gto.M(atom=[(element, (0, 0, 0))], **options).nao
        return int(count)

    def moved(self, displacements: Array) -> "System":
        """The system with its atoms displaced by (n_atoms, 3) or (3 n_atoms,) Cartesian steps, in bohr."""
        steps = BOHR * np.reshape(displacements, (-1, 3)) @ np.linalg.inv(self.structure.cell)
        return replace(self, structure=replace(self.structure, positions=self.structure.positions + steps))

    def repeated(self, counts: Sequence[int]) -> "System":
        """A supercell, on the mesh that samples the same crystal."""
        if np.prod(counts) == 1:
            return self
        if self.mesh is None:
            raise InputError("a molecule has no supercell. Remove it.")
        mesh, rest = np.divmod(Mesh(self.mesh).shape, counts)
        if rest.any():
            raise InputError(f"the mesh {list(self.mesh)} is no multiple of the supercell {list(counts)}. Make it one.")
        cell = Supercell(np.array(counts))
        return replace(
            self, structure=cell.repeat(self.structure), nuclei=self.nuclei * cell.size, mesh=tuple(mesh.tolist())
        )

    def require_complete(self) -> None:
        """Refuse a system whose size cannot even be told."""
        require_extra()
        require_elements(self.structure)
        if len(self.nuclei) != len(self.charges):
            raise InputError("give one nucleus for each site.")

    def check(self) -> None:
        """Refuse what can be told without solving."""
        self.require_complete()
        if self.mesh and self.charge:
            raise InputError("charge: a crystal must be neutral. Remove it.")
        electrons = self.electron_count
        if electrons % 2 or electrons <= 0:
            kind = "an open shell or a metal" if self.mesh else "an open shell"
            raise InputError(f"{electrons} electrons make {kind}. Only closed shells with a gap are treated.")
        if close := overlapping(self.structure, np.full(len(self.nuclei), CLOSEST / 2)):
            first, second = close
            raise InputError(
                f"{first} and {second} are under {CLOSEST} Å apart. Lengths are in Å; check the positions."
            )
        if self.mesh:
            self._require_insulator()
        if self.functions < electrons // 2:
            raise InputError(
                f"electron_basis: {self.functions} functions cannot hold {electrons} electrons. Use a larger one."
            )

    def _require_insulator(self) -> None:
        """A coarse mesh may miss the Fermi surface, so these two kinds of metal are told by their atoms."""
        elements = set(self.structure.species)
        primitive_cells = (self.structure.space_group.rotations == np.eye(3)).all(axis=(1, 2)).sum()
        is_dense = abs(np.linalg.det(self.structure.cell)) < _DENSE * len(self.nuclei)
        if self.charges.sum() // primitive_cells % 2:
            reason = "its primitive cell has an odd number of electrons"
        elif is_dense and len(elements) == 1 and self.charges[0] not in _NON_METALS:
            reason = f"it is solid {elements.pop()}"
        else:
            return
        raise InputError(f"this is a metal: {reason}. Only closed shells with a gap are treated.")

    def _basis(self, element: str) -> str:
        """The name of an element's basis, once PySCF is known to have it for all electrons."""
        from pyscf import gto

        name = self.electron_basis if isinstance(self.electron_basis, str) else self.electron_basis.get(element)
        if name is None:
            raise InputError(f"electron_basis: it has none for {element}. Add one.")
        cure = 'Give a name that PySCF knows, like "cc-pVDZ".'
        if not re.fullmatch(r"[\w+*(),@-]+", name):  # PySCF would take other text for a file, or evaluate it
            raise InputError(f"electron_basis: {name!r} is not a name. {cure}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                gto.format_basis({element: name})
            except Exception:  # PySCF fails in several ways
                raise InputError(f"electron_basis: `{name}` is not known for {element}. {cure}") from None
            try:
                has_core = re.search("gth|ecp|bfd", name.lower()) or gto.basis.load_ecp(name.partition("@")[0], element)
            except Exception:  # it has no table of that name
                has_core = False
        if has_core:
            raise InputError(
                f"electron_basis: `{name}` needs a pseudopotential for {element}. Use an all-electron one."
            )
        return name  # by which PySCF also picks the basis that fits the densities

    def electrons(self) -> Any:
        """PySCF's Mole or Cell."""
        from pyscf.lib.parameters import MAX_MEMORY

        options = {
            "max_memory": min(MAX_MEMORY, memory_limit() / 2e6),  # in MB; PySCF sizes its buffers by it
            "atom": list(zip(self.structure.species, self.xyz, strict=True)),
            "basis": {element: self._basis(element) for element in set(self.structure.species)},
            "unit": "bohr",
            "cart": self.cartesian,
            "verbose": 0,
        }
        if self.mesh is None:
            from pyscf import gto

            return gto.M(charge=self.charge, **options)
        from pyscf.pbc import gto

        return gto.M(a=self.structure.cell / BOHR, precision=1e-9, **options)
