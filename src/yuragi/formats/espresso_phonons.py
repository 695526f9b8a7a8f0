"""Force constants of Quantum ESPRESSO: the file of q2r.x, and the dynamical matrices of ph.x, as text or XML.

ph.x writes a file for each star of wave vectors, x.dyn1, x.dyn2 and so on, and lists them in x.dyn0:

    4 4 4       the mesh
    8           the number of stars

q2r.x turns them into one file of constants in real space, less the dipole forces if there are Born charges.
`espresso_text` and `espresso_xml` show and parse the files. Here their numbers are put on a crystal, in eV and Å.
"""

import math
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import read_text
from yuragi.formats.espresso_text import (
    ConstantsFile,
    Header,
    Polarisation,
    StarFile,
    parse_constants,
    parse_star,
)
from yuragi.formats.espresso_xml import parse_xml_constants, parse_xml_star
from yuragi.formats.text import Lines
from yuragi.models.dipoles import Dipoles
from yuragi.models.mesh import Mesh
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import BOHR, ENERGY

_RY_PER_BOHR2 = ENERGY["Ry"] / BOHR**2  # eV/Å²
_NO_CHARGE = 1e-6  # e; charges below this are zeros that were written out
_SAME_LENGTH = 1e-4  # bohr; the files of one run differ only by their rounding
_ON_MESH = 1e-3  # steps of the mesh, which allows for the rounding of q
_SAME_DIPOLE_FORCES = 1e-3  # of the largest constant; beyond it, q2r.x took out another sum than ours

# A reading that is not the usual one must shorten the reach of the constants to this share.
_CLEARLY_SHORTER = 0.9  # for cells that are counted the other way
_SHORTER_BEYOND_NOISE = 0.999  # for the old axes of ibrav = −13; noise must not decide where the two are alike

# Bounds that keep a damaged file from overflowing an integer, or asking for an absurd mesh.
_MOST_STEPS = 1e6  # of the mesh, from Γ to a wave vector
_MOST_POINTS = 2**62  # of a mesh whose points are numbered
_LARGEST_DENOMINATOR = 64  # of a reduced wave vector
_MOST_POINTS_ON_AXIS = 1024  # of a mesh that is inferred from those

_OLD_MONOCLINIC_AXES = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])  # of ibrav = −13 up to 6.4.1, in today's
_NUMBERED = re.compile(r"(?P<stem>.*?)\d+(?P<ending>(?:\.xml)?(?:\.gz|\.xz)?)")
_ENDINGS = ("", ".gz", ".xz", ".xml", ".xml.gz", ".xml.xz")


def read_ifc(path: Path, dipoles: bool | None = None) -> SampledPhonons:
    """The force constants in the file of q2r.x, with the dipole forces that it took out put back.

    dipoles: True if the crystal is known to be treated in three dimensions, although it looks like a layer.
    """
    file = parse_xml_constants(path) if _is_xml(path) else parse_constants(path)
    mesh = Mesh(file.constants.shape[:3])
    sampled, holds_dipole_forces = _best_reading(path, file, mesh)
    with located(path):
        charges = _dipoles(sampled.structure, file.header, file.polarisation, mesh, file.alpha)
    if charges is None or holds_dipole_forces:
        return replace(sampled, dipoles=charges)

    taken_out = charges.at(mesh.points)  # (q, 3 atoms, 3 atoms), eV/Å²
    if file.long_range is not None:  # the file shows what was taken out, so there is nothing to guess
        listed = _on_mesh(file.long_range)
        is_layer = np.abs(listed - taken_out).max() > _SAME_DIPOLE_FORCES * np.abs(sampled.matrices).max()
    else:
        is_layer = not dipoles and _is_polar_layer(sampled, charges)
    if is_layer:
        raise InputError(
            f"{path}: this is a polar layer. The two-dimensional dipole forces of `loto_2d` and the 2D cutoff are not "
            "supported, and q2r.x has taken them out of this file. Give the dyn0 of ph.x with `dipoles = false`; or, "
            "if the run had neither option, set `dipoles = true`."
        )
    return replace(sampled, matrices=sampled.matrices + taken_out, dipoles=charges)


def read_dyn(path: Path, dipoles: bool | None = None) -> SampledPhonons:
    """The force constants in the dynamical-matrix files of one run of ph.x.

    path: any of the numbered files. The one that ends in 0 gives the mesh; without it, the wave vectors do.
    dipoles: True or False says how to treat a polar layer, which is otherwise refused.
    """
    paths, listed_mesh = _files_of_run(path)
    stars = {file: parse_xml_star(file) if _is_xml(file) else parse_star(file) for file in paths}
    header = stars[paths[0]].header
    structure = _structure(paths[0], header)
    _check_one_crystal(stars)
    mesh = _inferred_mesh(path, list(stars.values())) if listed_mesh is None else listed_mesh
    matrices = _gathered(path, stars, mesh)
    with located(path):
        sampled = SampledPhonons(structure, header.masses, mesh, matrices)

    _warn_of_small_mesh(path, sampled, is_listed=listed_mesh is not None)
    if header.ibrav == -13:
        note("phonons", "Wave vectors refer to the axes that ibrav = −13 has had since version 6.5.")

    polarisation = next((star.polarisation for star in stars.values() if star.polarisation), None)
    with located(path):
        charges = _dipoles(structure, header, polarisation, mesh, _alpha_for(header.alat))
    if charges is None:
        return sampled
    if dipoles is None and _is_polar_layer(sampled, charges):
        raise InputError(
            f"{path}: this is a polar layer, and the two-dimensional dipole forces of the 2D cutoff (`loto_2d`) are "
            "not supported. Set `dipoles = false` to interpolate without them, or `dipoles = true` if the run had no "
            "such cutoff."
        )
    return replace(sampled, dipoles=charges)


def _is_xml(path: Path) -> bool:
    return read_text(path).lstrip().startswith("<")


def _structure(path: Path, header: Header) -> Structure:
    names = [name.capitalize() for name in header.names]
    with located(path):
        cell = header.cell * header.alat * BOHR
        positions = header.positions @ np.linalg.pinv(header.cell)  # a flat cell is for Structure to refuse
        return Structure(cell, positions, numbered(names), tuple(map(implied_element, names)))


def _check_one_crystal(stars: dict[Path, StarFile]) -> None:
    first = next(iter(stars))
    for path, star in stars.items():
        if not _is_same_crystal(stars[first].header, star.header):
            raise InputError(f"{path}: its crystal is not that of {first.name}. Use the files of one run.")


def _is_same_crystal(first: Header, second: Header) -> bool:
    if first.names != second.names:
        return False
    lengths = [header.alat * np.vstack([header.cell, header.positions]) for header in (first, second)]
    return bool(np.abs(lengths[0] - lengths[1]).max() < _SAME_LENGTH)


def _on_mesh(constants: Array) -> Array:
    """C(q), (q, 3 atoms, 3 atoms), in eV/Å².

    constants: q2r.x's, (m1, m2, m3, atom, 3, atom, 3), in Ry/bohr². Their cell is that of the first atom, hence the
        sign of the phase.
    """
    size = 3 * constants.shape[3]
    return _RY_PER_BOHR2 * np.fft.fftn(constants, axes=(0, 1, 2)).reshape(-1, size, size)


def _best_reading(path: Path, file: ConstantsFile, mesh: Mesh) -> tuple[SampledPhonons, bool]:
    """The constants on their atoms, and whether they still hold the dipole forces.

    Two things are not written in the file: which axes ibrav = −13 meant, and whether it is from fd_ifc.x, which
    counts cells the other way and takes nothing out. The right reading puts the strong constants on the short bonds.
    """
    header = file.header
    structure = _structure(path, header)
    with located(path):
        usual = SampledPhonons(structure, header.masses, mesh, _on_mesh(file.constants))
    if header.ibrav == -13:
        old_header = header._replace(cell=_OLD_MONOCLINIC_AXES @ header.cell)
        old = replace(usual, structure=_structure(path, old_header))
        if old.reach() < _SHORTER_BEYOND_NOISE * usual.reach():
            note("phonons", "The force constants fit the axes that ibrav = −13 had up to version 6.4.1.")
            return old, False
        note("phonons", "The force constants fit the axes that ibrav = −13 has had since version 6.5.")
    reversed_cells = replace(usual, matrices=usual.matrices.conj())
    if reversed_cells.reach() < _CLEARLY_SHORTER * usual.reach():
        note("phonons", f"{path.name} counts cells as fd_ifc.x does, which matdyn.x reads with fd = .true.")
        return reversed_cells, True
    return usual, False


def _alpha_for(alat: float) -> float:
    """Ewald's parameter, in (2π/alat)², where ours is the choice. It matters only between the points of the mesh.

    q2r.x of version 6 takes 1, which suits a usual alat alone. Version 7.5 takes 1/bohr².
    """
    is_usual = 4 < alat < 16  # bohr
    return 1.0 if is_usual else (alat / (2 * np.pi)) ** 2


def _dipoles(
    structure: Structure, header: Header, polarisation: Polarisation | None, mesh: Mesh, alpha: float
) -> Dipoles | None:
    """The dipole forces as q2r.x and matdyn.x sum them; None without charges. `alpha` is in (2π/alat)²."""
    if polarisation is None or np.abs(polarisation.charges).max() < _NO_CHARGE:
        return None
    split = math.sqrt(max(alpha, 0)) * 2 * np.pi / (abs(header.alat) * BOHR)  # Ewald's Λ, 1/Å
    summed_axes = tuple(points > 1 for points in mesh.shape)
    return Dipoles(
        structure.cell, structure.positions, polarisation.charges, polarisation.dielectric, split, summed_axes
    )


def _is_polar_layer(sampled: SampledPhonons, dipoles: Dipoles) -> bool:
    """No file records the 2D cutoff, so the geometry must tell."""
    return bool(dipoles.is_polar and sampled.vacuum())


def _files_of_run(path: Path) -> tuple[list[Path], Mesh | None]:
    """The files of the stars, and the mesh if the file that ends in 0 is there."""
    name = _NUMBERED.fullmatch(path.name)
    if name is None:
        return [path], None
    stem = name["stem"]
    ending = name["ending"]
    listing = _with_any_ending(path.with_name(f"{stem}0"), ending)
    if listing is None:
        return _numbered_files(path.parent, stem, ending) or [path], None

    lines = Lines(listing)
    if lines.peek() == ["0", "0", "0"]:
        raise InputError(f"{listing}: this run has a list of wave vectors, and no mesh. Run ph.x with nq1, nq2, nq3.")
    mesh = Mesh(tuple(lines.integers(3, "the mesh", least=1).tolist()))
    (n_stars,) = lines.integers(1, "the number of stars", least=1).tolist()
    paths = []
    for index in range(1, n_stars + 1):
        star = _with_any_ending(path.with_name(f"{stem}{index}"), ending)
        if star is None:
            raise InputError(f"{listing}: it lists {stem}{index}, which is not beside it. Finish the ph.x run.")
        paths.append(star)
    return paths, mesh


def _with_any_ending(path: Path, likeliest: str) -> Path | None:
    """The file of this name that exists: as text or XML, plain or compressed."""
    candidates = (path.with_name(path.name + ending) for ending in (likeliest, *_ENDINGS))
    return next((file for file in candidates if file.exists()), None)


def _numbered_files(folder: Path, stem: str, ending: str) -> list[Path]:
    """All that differ only in their number, in its order; none if number 1 is missing."""
    pattern = re.escape(stem) + r"(\d+)" + re.escape(ending)
    by_number = {}
    for file in folder.iterdir():
        if name := re.fullmatch(pattern, file.name):
            by_number[int(name[1])] = file
    if 1 not in by_number:
        return []
    return [by_number[index] for index in sorted(by_number)]


def _inferred_mesh(path: Path, stars: list[StarFile]) -> Mesh:
    """The coarsest mesh that holds the wave vectors of all the stars."""
    if stars[0].q.any():
        raise InputError(
            f"{path}: force constants need a whole mesh of wave vectors, from Γ on. Run ph.x with ldisp = .true."
        )
    reduced_q = np.vstack([star.q for star in stars]) @ stars[0].header.cell.T  # (q, 3)
    shape = []
    for components in reduced_q.T:
        denominators = [Fraction(float(x)).limit_denominator(_LARGEST_DENOMINATOR).denominator for x in components]
        shape.append(min(math.lcm(*denominators), _MOST_POINTS_ON_AXIS))
    mesh = Mesh(tuple(shape))
    note("phonons", f"No file ends in 0, so the mesh of {mesh} was taken from the wave vectors.")
    return mesh


def _warn_of_small_mesh(path: Path, sampled: SampledPhonons, is_listed: bool) -> None:
    """One point along an axis is right for a layer. In an inferred mesh, it may also mean that files are missing."""
    mesh = sampled.mesh
    if mesh.size == 1:
        warn(f"{path.name} holds Γ alone, so phonons at other wave vectors are right only if the cell is large.")
    elif not is_listed and 1 in mesh.shape and not sampled.vacuum():
        warn(f"The files beside {path.name} make a mesh of only {mesh}. If some are missing, add them and the dyn0.")


def _gathered(path: Path, stars: dict[Path, StarFile], mesh: Mesh) -> Array:
    """C(q) at every point of the mesh: (q, 3 atoms, 3 atoms), in eV/Å²."""
    matrices: dict[int, Array] = {}
    for star_path, star in stars.items():
        steps = star.q @ star.header.cell.T * mesh.shape  # (q, 3)
        is_on_mesh = np.abs(steps - np.rint(steps)).max() < _ON_MESH and np.abs(steps).max() <= _MOST_STEPS
        if not is_on_mesh:
            raise InputError(
                f"{star_path}: its q is not on the mesh of {mesh} through Γ, so there are no force constants. Use the "
                "files of one run, made without `lshift_q`."
            )
        if mesh.size >= _MOST_POINTS:  # the count below refuses it
            continue
        size = 3 * len(star.header.masses)
        of_star = _RY_PER_BOHR2 * star.matrices.reshape(-1, size, size)
        for step, matrix in zip(np.rint(steps).astype(int), of_star, strict=True):
            matrices[int(mesh.index(step))] = matrix
            matrices.setdefault(int(mesh.index(-step)), matrix.conj())  # C(−q) = C(q)*, unless a file gives it
    if len(matrices) < mesh.size:
        raise InputError(
            f"{path}: the files hold {len(matrices)} of the {mesh.size} wave vectors of the mesh of {mesh}. Finish "
            "the ph.x run, with ldisp = .true."
        )
    return np.array([matrices[place] for place in range(mesh.size)])
