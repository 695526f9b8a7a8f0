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

SAVE = "out/crystal.save"
NAMES = {"prefix": "crystal", "outdir": "out"}


def namelist(name: str, values: dict[str, Any]) -> str:
    shown = (f".{str(own).lower()}." if isinstance(own, bool) else repr(own) for own in values.values())
    return f"&{name}\n" + "".join(f"  {key} = {own}\n" for key, own in zip(values, shown, strict=True)) + "/\n"


def fault(folder: Path) -> str | None:
    """The exit status alone does not tell."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    failures = "Error in routine[^%]*", "convergence NOT achieved.*", "Convergence has not been reached.*"
    if match := re.search("|".join([*failures, "The maximum number of steps has been reached|bfgs failed.*"]), text):
        return " ".join(match[0].split())[:300]
    return None if "JOB DONE" in text else runs.last_words(folder / runs.OUTPUT) or "it wrote nothing"


@cache
def version() -> tuple[int, ...]:
    with tempfile.TemporaryDirectory() as folder:
        said = subprocess.run(
            [runs.require_program("pw.x")], input="", capture_output=True, text=True, cwd=folder, check=False
        )
    if not (match := re.search(r"PWSCF v\.(\d+)\.(\d+)", said.stdout)):
        raise InputError("pw.x does not start, or does not tell its version. Run it by hand to see why.")
    return int(match[1]), int(match[2])


def saved(folder: Path) -> dict[str, Path]:
    """The files that a later run starts from, by their places in its folder."""
    return {f"{SAVE}/{path.name}": path for path in (folder / SAVE).iterdir()}


def moments_of(folder: Path, count: int) -> Array:
    """Of each site, in μB, at the last step."""
    found = re.findall(r"atom.*charge[:=].*magn[:=]\s*(-?[\d.]+)", (folder / runs.OUTPUT).read_text(errors="replace"))
    return np.array(found[-count:], float)


def read_run(folder: Path, given: Structure) -> Run:
    try:
        output: Any = ElementTree.parse(folder / SAVE / "data-file-schema.xml").find("output")
    except (OSError, ElementTree.ParseError) as error:
        raise ConvergenceError(f"the results of pw.x cannot be read ({error}). Delete {folder}.") from None

    def table(path: str) -> Array:
        return np.array([own.text.split() for own in output.iterfind(path)], float)

    cell, alat = table("atomic_structure/cell/*"), float(output.find("atomic_structure").get("alat"))
    positions = table("atomic_structure/atomic_positions/atom") @ np.linalg.inv(cell)
    k, bands = (table(f"band_structure/ks_energies/{name}") for name in ("k_point", "eigenvalues"))
    is_polarised = output.findtext("band_structure/lsda").strip() == "true"
    moments, forces, stress = moments_of(folder, len(positions)), table("forces"), table("stress")
    return Run(
        folder,
        Structure(cell * BOHR, positions, given.labels, given.elements),
        energy=table("total_energy/etot").sum() * HARTREE,
        fermi_level=table("band_structure/fermi_energy").sum() * HARTREE,
        electrons=table("band_structure/nelec").sum(),
        k=k @ cell.T / alat,
        bands=HARTREE * bands.reshape(len(k), 1 + is_polarised, -1).swapaxes(0, 1),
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
    """What projwfc.x wrote: the energies, the total, and the sum for each site and l."""
    total = np.loadtxt(folder / "crystal.pdos_tot").T
    spins = slice(1, 1 + len(total) // 2)
    shells: dict[tuple[int, str], Array] = {}
    for path in sorted(folder.glob("crystal.pdos_atm*")):
        site, letter = re.findall(r"#(\d+).*\(([spdf])\)", path.name)[0]
        shells[int(site) - 1, letter] = shells.get((int(site) - 1, letter), 0) + np.loadtxt(path).T[spins]
    return total[0], total[spins], shells
