"""Force constants from the files of Quantum ESPRESSO or phonopy, told apart by their content.

The first line is mostly enough:

    1 1 2 7.5 0.0 0.0 0.0 0.0 0.0       q2r.x
    Dynamical matrix file               ph.x
    4 4 4                               the list of ph.x, which ends in 0
    64 64                               phonopy's FORCE_CONSTANTS; or FORCE_SETS, with one number or six
    phonopy:                            its YAML file
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, note, warn
from yuragi.files import read_bytes, read_text
from yuragi.formats.espresso_phonons import read_dyn, read_ifc
from yuragi.formats.espresso_text import split_at_signs
from yuragi.formats.phonopy_files import read_phonopy
from yuragi.formats.phonopy_run import DATA_NAMES, HDF5_MARK, Given
from yuragi.formats.phonopy_setup import YAML_NAMES, first_present
from yuragi.models.arguments import as_array
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import Structure
from yuragi.models.supercell import SupercellLike, as_supercell

# In a folder of Quantum ESPRESSO, the file of q2r.x comes first, then the list of ph.x, then its first matrix.
_ESPRESSO_NAMES = (r".*\.(fc|ifc|frc)|ifc\.q2r", r".*dyn\D*0", r".*dyn\D*1")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?", re.I)

# Born charges add up to zero, and a uniform shift costs nothing. A small miss is noted, and a large one warned of.
_NEGLIGIBLE_CHARGE = 1e-4  # e
_UNCONVERGED_CHARGE = 0.05  # e for each atom
_NEGLIGIBLE_SHIFT = 1e-4  # eV, the energy of the acoustic phonons at Γ
_BROKEN_SUM_RULE = 0.1  # that energy as a share of the highest,
_LEAST_BROKEN_SHIFT = 1e-3  # eV; and it must pass this too

# "yaml" and "phonopy" are phonopy's files with and without a cell; "dyn" is any of ph.x.
_FileKind = Literal["yaml", "phonopy", "q2r", "dyn"]


def read_phonons(
    path: PathName,
    *,
    unit_cell: Structure | PathName | None = None,
    supercell: SupercellLike | None = None,
    cell: Array | None = None,
    calculator: str | None = None,
    born: PathName | None = None,
    dipoles: bool | None = None,
    sum_rule: bool = False,
    idealise: bool | float | None = None,
) -> Phonons:
    """The force constants of a run of Quantum ESPRESSO or phonopy, with the dipole forces if it has Born charges.

    path: the run's folder; the file of q2r.x or any of ph.x; or phonopy's YAML file, FORCE_CONSTANTS,
        force_constants.hdf5 or FORCE_SETS.
    unit_cell, supercell: what phonopy was given, if no YAML file says so. The matrix may be either way round.
    cell: lattice vectors as rows, (3, 3), in Å. They choose the primitive cell for phonopy's files.
    calculator: phonopy's name for the program that gave the forces, like "qe". It sets the units.
    born: phonopy's BORN file, if it does not lie beside the others.
    dipoles: False leaves the Born charges out. True insists on them, in three dimensions even for a layer.
    sum_rule: make a uniform shift cost nothing.
    idealise: the tolerance in Å within which the structure is given a symmetry that its constants have; False for none.
    """
    if not isinstance(unit_cell, Structure | None):
        unit_cell = Path(unit_cell)
    if cell is not None:
        cell = as_array("cell", cell, (3, 3), "three lattice vectors as rows, in Å")
    supercell = None if supercell is None else as_supercell(supercell)
    given = Given(unit_cell, supercell, calculator, None if born is None else Path(born), dipoles)
    path = _file_meant(Path(path))
    kind = _kind_of(path)
    if kind in ("yaml", "phonopy"):
        sampled = read_phonopy(path, is_yaml=kind == "yaml", given=given, cell=cell)
    elif calculator or born:
        raise InputError(f"{path}: `calculator` and `born` are for phonopy's files, and this is none. Remove them.")
    else:
        sampled = _read_espresso(path, kind, given)

    if dipoles and sampled.dipoles is None:
        raise InputError(f"{path}: `dipoles` is true, but the run has no Born charges. Add them, or remove the key.")
    sampled = _with_chosen_charges(path, sampled, dipoles, keeps_excess=kind == "q2r" and not sum_rule)
    phonons = sampled.idealised(idealise).interpolated()
    if sum_rule:
        return phonons.with_sum_rule()
    _check_sum_rule(path, sampled)
    return phonons


def _read_espresso(path: Path, kind: _FileKind, given: Given) -> SampledPhonons:
    if given.unit_cell is not None or given.supercell is not None:
        note("phonons", f"{path.name} gives the cell and the mesh, so `unit_cell` and `supercell` were not used.")
    return read_ifc(path, given.dipoles) if kind == "q2r" else read_dyn(path, given.dipoles)


def _file_meant(path: Path) -> Path:
    """The file itself, the one that ends in 0 for the stem of ph.x, or the leading file of a folder."""
    if not path.exists():
        return first_present(path.parent, f"{path.name}0", f"{path.name}.xml", f"{path.name}0.xml") or path
    if not path.is_dir():
        return path
    chosen = first_present(path, *YAML_NAMES, *DATA_NAMES) or _espresso_file_in(path)
    if chosen is None:
        raise InputError(f"{path}: the folder holds no file of phonopy, q2r.x or ph.x by a usual name. Name the file.")
    note("phonons", f"{chosen.name} was read from the folder.")
    return chosen


def _espresso_file_in(folder: Path) -> Path | None:
    names = sorted(file.name for file in folder.iterdir() if file.is_file())
    for pattern in _ESPRESSO_NAMES:
        matches = [name for name in names if re.fullmatch(rf"({pattern})(\.xml)?(\.gz|\.xz)?", name)]
        if len(matches) > 1:
            raise InputError(f"{folder}: the folder holds both {matches[0]} and {matches[1]}. Name the file to read.")
        if matches:
            return folder / matches[0]
    return None


def _kind_of(path: Path) -> _FileKind:
    if read_bytes(path).startswith(HDF5_MARK):
        return "phonopy"
    text = read_text(path).lstrip()
    if text.startswith("<") and "<GEOMETRY_INFO" in text:
        return "q2r" if "<INTERATOMIC_FORCE_CONSTANTS" in text else "dyn"
    if text.startswith("Dynamical matrix file"):
        return "dyn"
    first_line = text[:1000].partition("\n")[0]
    if kind := _kind_by_numbers(first_line.split()):
        return kind
    if re.search(r"(?m)^(phonopy|phono3py|supercell_matrix|displacements):", text):
        return "yaml"
    raise InputError(
        f"{path}: this is no file of force constants that is known. Give that of q2r.x or the dyn0 of ph.x, or "
        "phonopy's YAML file, FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS."
    )


def _kind_by_numbers(words: list[str]) -> _FileKind | None:
    """The kind of file that starts with this line of numbers, if any does."""
    are_counts = all(word.isdecimal() for word in words)
    if are_counts and len(words) == 3:  # the mesh
        return "dyn"
    if are_counts and len(words) in (1, 2):  # the numbers of atoms
        return "phonopy"
    if len(words) == 6 and all(map(_DECIMAL.fullmatch, words)):  # a random displacement beside its force
        return "phonopy"
    if len(split_at_signs(words)) == 9 and words[0].isdecimal():  # species, atoms, ibrav and celldm
        return "q2r"
    return None


def _with_chosen_charges(
    path: Path, sampled: SampledPhonons, dipoles: bool | None, keeps_excess: bool
) -> SampledPhonons:
    """Without Born charges, or with neutral ones. The file of q2r.x keeps its own, as in matdyn.x."""
    if sampled.dipoles is None:
        return sampled
    if dipoles is False:
        note("phonons", "The Born charges were left out, so there is no LO-TO splitting.")
        return replace(sampled, dipoles=None)
    note(
        "phonons",
        "The dipole forces are added in three dimensions. A wave vector at Γ itself has no macroscopic field, and so "
        "no LO-TO splitting.",
    )
    excess = np.abs(sampled.dipoles.excess).max()
    is_unconverged = excess > _UNCONVERGED_CHARGE * len(sampled.masses)
    finding = f"The Born charges of {path.name} add up to {excess:.2g} e, and not to zero"
    if is_unconverged and keeps_excess:
        warn(f"{finding}, which lifts the acoustic phonons near Γ. Set `sum_rule = true`, and use more k-points.")
    elif is_unconverged and sampled.dipoles.is_polar:
        warn(f"{finding}. They were made neutral, but the LO-TO splitting is not converged. Use more k-points.")
    elif excess > _NEGLIGIBLE_CHARGE:
        note("phonons", f"{finding}." if keeps_excess else f"{finding}, and were made neutral.")
    return sampled if keeps_excess else replace(sampled, dipoles=sampled.dipoles.neutral())


def _check_sum_rule(path: Path, sampled: SampledPhonons) -> None:
    """Say so if the acoustic phonons at Γ, in which the whole crystal shifts, miss zero energy."""
    n_atoms = len(sampled.masses)
    at_gamma = sampled.matrices[0].real.reshape(n_atoms, 3, n_atoms, 3)
    pull = at_gamma.sum(axis=(0, 2))  # (3, 3), eV/Å²: on the crystal, when all of it shifts
    stiffness = np.abs(np.linalg.eigvalsh(pull + pull.T)).max() / 2
    shift = signed_energies(stiffness / sampled.masses.sum())

    # The diagonal gives the scale of the highest phonon, with no eigenvalues to find.
    diagonal = np.abs(np.einsum("qxx->qx", sampled.matrices))
    highest = signed_energies((diagonal / sampled.masses.repeat(3)).max())

    finding = f"The force constants of {path.name} leave the acoustic phonons {1e3 * shift:.2g} meV from zero at Γ."
    if shift > max(_BROKEN_SUM_RULE * highest, _LEAST_BROKEN_SHIFT):
        warn(f"{finding} Set `sum_rule = true`.")
    elif shift > _NEGLIGIBLE_SHIFT:
        note("phonons", f"{finding} `sum_rule = true` mends that.")
