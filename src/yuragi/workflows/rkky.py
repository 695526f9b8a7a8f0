"""From a layered metal with magnetic guests to their order: the electrons give the couplings, and those the order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from yuragi._types import Array
from yuragi.cdw.guests import Intercalate, layer_normal
from yuragi.magnetism.cautions import caution_of_mean_field, compare_orders
from yuragi.magnetism.names import name_in_plane
from yuragi.magnetism.ordering import MeanField, mean_field
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.spins import SpinModel
from yuragi.models.superlattices import Superlattice
from yuragi.models.tight_binding import TightBinding


@dataclass(frozen=True, eq=False)
class RkkyOrder:
    """The `spins` of the guests, and the order that they take."""

    spins: SpinModel  # one in each cell of the guests' lattice
    electrons: float  # per cell of the host, with those that the guests add
    normal: Array  # Cartesian, across the host's layers
    finer_mesh: Mesh
    mesh_change: float  # eV, the most by which a J differs on that mesh

    @cached_property
    def order(self) -> MeanField:
        """What mean field ranks first, with its temperature."""
        return mean_field(self.spins, anisotropic=True)

    @property
    def order_in_plane(self) -> str:
        """The pattern within one layer, like "ferromagnetic", "stripes" or "120°"."""
        return name_in_plane(self.order, self.normal)


def rkky_order(
    host: TightBinding,
    mesh: MeshLike,
    temperature: float,
    supercell: Superlattice,
    *,
    kondo: float,
    guest: str = "guest",
    valence: float | None = None,
    S: float = 1.0,
    orbitals: Sequence[str] | None = None,
    reach: float | None = None,
) -> RkkyOrder:
    """The couplings and the order of guest spins in a rigid band. Both are checked on a finer mesh, with longer bonds.

    host: with its own electrons, before the guests add theirs.
    temperature: of the electrons, in eV.
    supercell: which holds one guest; three counts, three rows, or "root3", "root7" or "root13".
    kondo: J_K of H = −J_K S·s, in eV.
    guest: its element.
    valence: the electrons that it adds; known for Ti to Ni.
    S: its spin. The couplings are for unit spins, so they hold S².
    orbitals: the labels of those in its cell that it couples to, unless the host has only one.
    reach: the longest bond, in Å; by default, as far as the mesh resolves, and at most twelve guests away.
    """
    crystal = Intercalate.of(host, supercell, kondo=kondo, guest=guest, valence=valence, S=S, orbitals=orbitals)
    result = order_of_guests(crystal, as_mesh(mesh), temperature, reach)
    caution_of_mean_field(result.spins)
    return result


def order_of_guests(crystal: Intercalate, mesh: Mesh, temperature: float, reach: float | None) -> RkkyOrder:
    """`rkky_order`, once its arguments are checked, for a caller that goes on to choose the methods for Tc."""
    couplings = crystal.couplings(mesh, temperature, reach)
    cure = "Use a finer mesh and a longer `reach`, or a higher temperature."
    compare_orders(couplings.spins, couplings.longer, f"With longer bonds, on the mesh {couplings.finer_mesh}", cure)
    assert crystal.host.electrons is not None
    normal = layer_normal(crystal.host)
    return RkkyOrder(couplings.spins, crystal.host.electrons, normal, couplings.finer_mesh, couplings.mesh_change)
