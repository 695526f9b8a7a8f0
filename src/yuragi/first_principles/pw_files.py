"""The files of Quantum ESPRESSO's programs: namelists in, and faults, results and wave functions out."""

import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Run
from yuragi.models.structure import Structure
from yuragi.units import BOHR, HARTREE

NAMES = {"prefix": "crystal", "outdir": "out"}  # every program of the suite is told these
SAVE = "out/crystal.save"  # and so finds the state here, below the run's folder

# What the programs print when they fail.
_FAILURES = (
    "Error in routine[^%]*",
    "convergence NOT achieved.*",
    "Convergence has not been reached.*",
    "The maximum number of steps has been reached",
    "bfgs failed.*",
)


def namelist(name: str, values: dict[str, Any]) -> str:
    """The text of a Fortran namelist."""
    return f"&{name}\n" + "".join(f"  {key} = {_in_fortran(value)}\n" for key, value in values.items()) + "/\n"


def _in_fortran(value: Any) -> str:
    if isinstance(value, np.generic):  # whose repr names its type
        value = value.item()
    if isinstance(value, bool):
        return ".true." if value else ".false."
    return repr(value)


def fault(folder: Path) -> str | None:
    """The program's own words if its run failed, and else None. The exit status alone does not tell."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    if match := re.search("|".join(_FAILURES), text):
        return runs.quoted(match[0])
    if "JOB DONE" in text:
        return None
    return runs.last_words(folder / runs.OUTPUT) or "it wrote nothing"


@cache
def version() -> tuple[int, ...]:
    """Of pw.x, like (6, 7)."""
    with tempfile.TemporaryDirectory() as folder:
        said = subprocess.run(
            [runs.require_program("pw.x")], input="", capture_output=True, text=True, cwd=folder, check=False
        )
    match = re.search(r"PWSCF v\.(\d+)\.(\d+)", said.stdout)
    if not match:
        raise InputError("pw.x does not start, or does not tell its version. Run it by hand to see why.")
    return int(match[1]), int(match[2])


def saved(folder: Path) -> dict[str, Path]:
    """The files that a later run starts from, by their places in its folder."""
    return {f"{SAVE}/{path.name}": path for path in (folder / SAVE).iterdir()}


def moments_of(folder: Path, count: int) -> Array:
    """Of each of the `count` sites, in μB, at the last step; empty if there is no spin."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    of_all_steps = re.findall(r"atom.*charge[:=].*magn[:=]\s*(-?[\d.]+)", text)
    return np.array(of_all_steps[-count:], float)


def read_run(folder: Path, given: Structure) -> Run:
    """What pw.x left in its XML file, which is in Hartree and bohr. The sites keep the labels of `given`."""
    try:
        output: Any = ElementTree.parse(folder / SAVE / "data-file-schema.xml").find("output")
    except (OSError, ElementTree.ParseError) as error:
        raise ConvergenceError(f"the results of pw.x cannot be read ({error}). Delete {folder}.") from None

    def table(path: str) -> Array:
        return np.array([element.text.split() for element in output.iterfind(path)], float)

    cell = table("atomic_structure/cell/*")
    positions = table("atomic_structure/atomic_positions/atom") @ np.linalg.inv(cell)
    alat = float(output.find("atomic_structure").get("alat"))
    k = table("band_structure/ks_energies/k_point")  # Cartesian, in units of 2π/alat
    levels = table("band_structure/ks_energies/eigenvalues")  # (k, spin × band)
    spin_count = 2 if output.findtext("band_structure/lsda").strip() == "true" else 1
    moments = moments_of(folder, len(positions))
    forces = table("forces")
    stress = table("stress")
    return Run(
        folder,
        Structure(cell * BOHR, positions, given.labels, given.elements),
        energy=table("total_energy/etot").sum() * HARTREE,
        fermi_level=table("band_structure/fermi_energy").sum() * HARTREE,
        electrons=table("band_structure/nelec").sum(),
        k=k @ cell.T / alat,
        bands=HARTREE * levels.reshape(len(k), spin_count, -1).swapaxes(0, 1),
        moments=moments if moments.size else None,
        forces=forces.reshape(-1, 3) * HARTREE / BOHR if forces.size else None,
        stress=stress.reshape(3, 3) * HARTREE / BOHR**3 if stress.size else None,
    )


def read_waves(path: Path, bands: slice) -> tuple[Array, Array]:
    """The Miller indices, (wave, 3), and the coefficients, (band, wave), of one k."""
    # Fortran records, each between two 4-byte lengths: k and the spin (44 bytes); four counts; the reciprocal cell (72
    # bytes); the indices; and one for each band.
    _, waves, _, count = np.fromfile(path, np.int32, 4, offset=56).tolist()
    miller = np.fromfile(path, np.int32, 3 * waves, offset=160).reshape(-1, 3)
    record = np.dtype([("before", np.int32), ("values", complex, waves), ("after", np.int32)])
    return miller, np.memmap(path, record, "r", 164 + 12 * waves, count)["values"][bands].astype(np.complex64)


def read_densities(folder: Path) -> tuple[Array, Array, dict[tuple[int, str], Array]]:
    """What projwfc.x wrote: the energies in eV; the total, (spin, energy); and the same for each site and l."""
    total = np.loadtxt(folder / "crystal.pdos_tot").T  # the energy; the total of each spin; the projected sum of each
    spins = slice(1, 1 + len(total) // 2)
    shells: dict[tuple[int, str], Array] = {}
    for path in sorted(folder.glob("crystal.pdos_atm*")):
        number, letter = re.findall(r"#(\d+).*\(([spdf])\)", path.name)[0]
        shell = int(number) - 1, letter
        shells[shell] = shells.get(shell, 0) + np.loadtxt(path).T[spins]  # as 3s and 4s are both s
    return total[0], total[spins], shells
