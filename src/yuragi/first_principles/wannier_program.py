"""Running wannier90.x, and writing the files that it reads. Their seedname is always `model`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Run, rows
from yuragi.first_principles.overlaps import UnfoldedStates
from yuragi.first_principles.windows import Window
from yuragi.models.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Wannier90:
    """The program, set up for one ground state, mesh and set of trial orbitals."""

    cache: Path
    ground: Run
    mesh: Mesh
    trials: list[str]  # the lines of its `projections`

    def neighbours(self, bands: slice) -> str:
        """The text of the `.nnkp` file, which lists the pairs of k whose overlaps it needs."""
        return (self._run(["-pp"], self._input(bands), "model.nnkp") / "model.nnkp").read_text()

    def solve(
        self, bands: slice, outer: Window, frozen: Window | None, write: Callable[[Path], None], source: list
    ) -> Path:
        """The seedname of a finished run.

        bands: those of the DFT run that the overlaps cover.
        outer, frozen: in eV from the Fermi level.
        write: puts the `.eig`, `.amn` and `.mmn` files into a folder.
        source: all that decides those files, in JSON's types.
        """
        text = self._input(bands) + self._window("win", outer)
        if frozen:
            text += self._window("froz", frozen)
        # Projected functions keep the symmetry of their orbitals, which further localisation may break.
        text += "dis_num_iter = 1000\nnum_iter = 0\nwrite_hr = true\nwrite_xyz = true\n"
        return self._run([], text, "model_hr.dat", write, source) / "model"

    def _window(self, name: str, window: Window) -> str:
        low, high = (self.ground.fermi_level + energy for energy in window)
        return f"dis_{name}_min = {low:.6f}\ndis_{name}_max = {high:.6f}\n"

    def _input(self, bands: slice) -> str:
        """The part of the `.win` file that both of its runs share."""
        lines = [
            f"num_wann = {len(self.trials)}",
            f"num_bands = {bands.stop - bands.start}",
            f"mp_grid = {' '.join(map(str, self.mesh.shape))}",
            "search_shells = 100",
        ]
        if bands.start:
            lines.append(f"exclude_bands = 1-{bands.start}")
        crystal = self.ground.structure
        blocks = {
            "projections": self.trials,
            "unit_cell_cart": ["ang", *rows(crystal.cell)],
            "atoms_frac": [f"{name} {row}" for name, row in zip(crystal.species, rows(crystal.positions), strict=True)],
            "kpoints": rows(self.mesh.points),
        }
        for name, block in blocks.items():
            lines += [f"begin {name}", *block, f"end {name}"]
        return "\n".join(lines) + "\n"

    def _run(
        self,
        flags: list[str],
        text: str,
        product: str,
        write: Callable[[Path], None] | None = None,
        source: object = None,
    ) -> Path:
        """The folder of a run on this `.win` text, which has failed unless it writes the file `product`."""

        def failure(folder: Path) -> str | None:
            if errors := sorted(folder.glob("*.werr")):
                return runs.last_words(errors[0], 2)
            if (folder / product).exists():
                return None
            # A crash speaks on the terminal, and may come before the log is opened.
            printed = (folder / runs.OUTPUT).read_text(errors="replace")
            return runs.quoted(printed) or runs.last_words(folder / "model.wout") or "it wrote nothing"

        command = ["wannier90.x", *flags, "model"]
        return runs.run(self.cache, command, {"model.win": text}, failure, before=write, identity=source)


def write_overlaps(
    states: UnfoldedStates, spin: int, bands: slice, projections: Array, nnkp: str, folder: Path
) -> None:
    """Write the `.eig`, `.amn` and `.mmn` files of these bands into the folder.

    projections: A of all bands, (k, band, orbital).
    nnkp: the text of that file.
    """
    energies = states.energies[spin][:, bands]  # (k, band)
    table = np.column_stack([_indices(energies), energies.ravel()])
    (folder / "model.eig").write_text(_columns("%d %d %.10f\n", table))

    k_count, band_count = energies.shape
    header = f"written by yuragi\n{band_count} {k_count}"
    A = projections[:, bands].swapaxes(1, 2)  # (k, orbital, band)
    table = np.column_stack([_indices(A), A.real.ravel(), A.imag.ravel()])
    (folder / "model.amn").write_text(f"{header} {A.shape[1]}\n" + _columns("%d %d %d %.8f %.8f\n", table))

    numbers = np.array(nnkp.partition("begin nnkpts")[2].partition("end nnkpts")[0].split(), int)
    neighbour_count = numbers[0]
    pairs = numbers[1:].reshape(-1, 5)  # k and k′, counted from 1, and G
    overlaps = states.overlaps(spin, bands, pairs - [1, 1, 0, 0, 0])
    with (folder / "model.mmn").open("w") as file:
        file.write(f"{header} {neighbour_count}\n")
        for pair, M in zip(pairs, overlaps, strict=True):
            elements = M.T.ravel()  # the first band runs fastest
            file.write(" ".join(map(str, pair)) + "\n")
            file.write(_columns("%.8f %.8f\n", np.column_stack([elements.real, elements.imag])))


def _indices(array: Array) -> Array:
    """Of each element, (size, ndim), as Fortran has them: counted from 1, and the fastest first."""
    return np.indices(array.shape).reshape(array.ndim, -1)[::-1].T + 1


def _columns(pattern: str, table: Array) -> str:
    """A line of this pattern for each row."""
    return (pattern * len(table)) % tuple(table.ravel().tolist())
