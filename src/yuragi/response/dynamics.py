"""Phonons that the electrons soften: ω² are the eigenvalues of M^−½ [C_short(q) + χ(q, T)] M^−½."""

from dataclasses import dataclass, replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.arguments import as_wave_vectors
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.response.everywhere import chi_everywhere
from yuragi.response.susceptibility import Response


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Short-range force constants and the response of the electrons, which give the phonons at any temperature."""

    response: Response
    short: Phonons  # all that is not χ; or only the pair repulsion, if `adds_d2`
    adds_d2: bool = False
    scale: float = 1.0  # of χ, as a calibration sets it

    def rigid(self, temperature: float) -> Phonons:
        """C_short, at a temperature in eV."""
        return self.short.plus(self.response.springs(temperature)) if self.adds_d2 else self.short

    def parts(self, q: Array | Mesh, temperature: float, *, mesh_check: bool = True) -> tuple[Array, Array]:
        """C_short and χ, each divided by the masses: (n_q, 3n, 3n), in eV/Å²/amu.

        q: reduced wave vectors, (n_q, 3), or a Mesh.
        temperature: in eV.
        mesh_check: warn if a finer k mesh changes χ. A caller that checks what it makes of χ turns this off.
        """
        if self.short.bare is False:
            warn("The force constants hold χ already, so it is counted twice. Take it out first, with `unscreened`.")
        if isinstance(q, Mesh):
            points = q.points
            chi = chi_everywhere(self.response, temperature, q, mesh_check=mesh_check)
        else:
            points = as_wave_vectors("q", q)
            chi = np.array([self.response.chi(point, temperature, mesh_check=mesh_check) for point in points])
        return self.short.per_mass(self.rigid(temperature).at(points)), self.scale * self.short.per_mass(chi)

    def energies(self, q: Array | Mesh, temperature: float, *, mesh_check: bool = True) -> Array:
        """ħω in eV, (n_q, 3n), ascending; a negative one stands for ω² < 0. The arguments are those of `parts`."""
        rigid, chi = self.parts(q, temperature, mesh_check=mesh_check)
        return signed_energies(np.linalg.eigvalsh(rigid + chi))

    def on_mesh(self, mesh: Mesh) -> "Dynamics":
        """The same with the electrons on another mesh of k."""
        return replace(self, response=Response(self.response.model, mesh, self.response.smearing))

    @property
    def finer(self) -> "Dynamics":
        """The same on the mesh against which results are checked."""
        return replace(self, response=self.response.finer)


def unscreened(
    phonons: Phonons,
    model: ElectronLattice,
    mesh: MeshLike,
    width: float,
    smearing: str = "fermi-dirac",
    q_mesh: MeshLike | None = None,
) -> Phonons:
    """Bare force constants: those of a run, less the model's χ as that run had it.

    phonons: the run's force constants.
    model: the electrons, with their coupling.
    mesh, width, smearing: the run's k mesh, and the width in eV and the kind of its smearing.
    q_mesh: on which χ is taken out of force constants that have no mesh of their own; by default `mesh`.
    """
    if phonons.bare:
        raise InputError(
            "phonons: these force constants are bare, so χ would be taken out twice. Use them as they are."
        )
    q_mesh = phonons.mesh or as_mesh(mesh if q_mesh is None else q_mesh, "q_mesh")
    # The run is to be repeated, however coarse its mesh was.
    chi = chi_everywhere(Response(model, mesh, smearing), width, q_mesh, mesh_check=False)
    screening = Phonons.from_mesh(phonons.structure, phonons.masses, q_mesh, chi)
    return replace(phonons.plus(screening, -1.0), bare=True)
