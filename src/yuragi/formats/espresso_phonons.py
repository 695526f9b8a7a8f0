"""Force constants of Quantum ESPRESSO: the file of q2r.x, and the dynamical matrices of ph.x, as text or XML."""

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

_UNIT = ENERGY["Ry"] / BOHR**2
_NO_CHARGE = 1e-6  # e
_CLEARLY_SHORTER = 0.9  # of one reading's reach against another's
_OLD_MONOCLINIC_AXES = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])  # of ibrav = −13 up to 6.4.1, in today's
_NUMBERED = re.compile(r"(.*?)(\d+)((?:\.xml)?(?:\.gz|\.xz)?)")


def read_ifc(path: Path, dipoles: bool | None = None) -> SampledPhonons:
    """The force constants in the file of q2r.x, with the dipole forces that it took out put back.

    dipoles: True if the crystal is known to be treated in three dimensions, although it looks like a layer.
    """
    file = parse_xml_constants(path) if _is_xml(path) else parse_constants(path)
    mesh = Mesh(file.constants.shape[:3])
    sampled, is_whole = _best_reading(path, file, mesh)
    with located(path):
        charges = _dipoles(sampled.structure, file.header, file.polarisation, mesh, file.alpha)
    if charges is None or is_whole:
        return replace(sampled, dipoles=charges)
    taken_out = charges.at(mesh.points)
    if file.long_range is not None:  # the file shows what was taken out, so there is nothing to guess
        listed = _on_mesh(file.long_range)
        is_layer = np.abs(listed - taken_out).max() > 1e-3 * np.abs(sampled.matrices).max()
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
    paths, mesh = _files_of_run(path)
    stars = [parse_xml_star(star) if _is_xml(star) else parse_star(star) for star in paths]
    header = stars[0].header
    structure = _structure(paths[0], header)
    for star_path, star in zip(paths, stars, strict=True):
        if not _is_same_crystal(header, star.header):
            raise InputError(f"{star_path}: its crystal is not that of {paths[0].name}. Use the files of one run.")
    if mesh is None and stars[0].q.any():
        raise InputError(
            f"{path}: force constants need a whole mesh of wave vectors, from Γ on. Run ph.x with ldisp = .true."
        )
    is_mesh_listed = mesh is not None
    if mesh is None:
        mesh = _mesh_through(np.vstack([star.q for star in stars]) @ header.cell.T)
        note("phonons", f"No file ends in 0, so the mesh of {mesh} was taken from the wave vectors.")
    matrices = _gathered(path, dict(zip(paths, stars, strict=True)), mesh)
    with located(path):
        sampled = SampledPhonons(structure, header.masses, mesh, matrices)
    if mesh.size == 1:
        warn(f"{path.name} holds Γ alone, so phonons at other wave vectors are right only if the cell is large.")
    elif not is_mesh_listed and 1 in mesh.shape and not sampled.vacuum():
        warn(f"The files beside {path.name} make a mesh of only {mesh}. If some are missing, add them and the dyn0.")
    if header.ibrav == -13:
        note("phonons", "Wave vectors refer to the axes that ibrav = −13 has had since version 6.5.")
    polarisation = next((star.polarisation for star in stars if star.polarisation), None)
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
        positions = header.positions @ np.linalg.pinv(header.cell)
        return Structure(
            header.cell * header.alat * BOHR, positions, numbered(names), tuple(map(implied_element, names))
        )


def _is_same_crystal(first: Header, second: Header) -> bool:
    if first.names != second.names:
        return False
    lengths = [header.alat * np.vstack([header.cell, header.positions]) for header in (first, second)]
    return bool(np.abs(lengths[0] - lengths[1]).max() < 1e-4)


def _on_mesh(constants: Array) -> Array:
    """C(q) in eV/Å², from q2r.x's constants. Their cell is that of the first atom, hence the sign of the phase."""
    size = 3 * constants.shape[3]
    return _UNIT * np.fft.fftn(constants, axes=(0, 1, 2)).reshape(-1, size, size)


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
        old = replace(usual, structure=_structure(path, header._replace(cell=_OLD_MONOCLINIC_AXES @ header.cell)))
        # Noise must not decide where the two are alike.
        if old.reach() < 0.999 * usual.reach():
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
    return 1.0 if 4 < alat < 16 else (alat / (2 * np.pi)) ** 2


def _dipoles(
    structure: Structure, header: Header, polarisation: Polarisation | None, mesh: Mesh, alpha: float
) -> Dipoles | None:
    """The dipole forces as q2r.x and matdyn.x sum them."""
    if polarisation is None or np.abs(polarisation.charges).max() < _NO_CHARGE:
        return None
    split = math.sqrt(max(alpha, 0)) * 2 * np.pi / (abs(header.alat) * BOHR)
    summed = tuple(points > 1 for points in mesh.shape)
    return Dipoles(structure.cell, structure.positions, polarisation.charges, polarisation.dielectric, split, summed)


def _is_polar_layer(sampled: SampledPhonons, dipoles: Dipoles) -> bool:
    """No file records the 2D cutoff, so the geometry must tell."""
    return bool(dipoles.is_polar and sampled.vacuum())


def _files_of_run(path: Path) -> tuple[list[Path], Mesh | None]:
    """The files of the stars, and the mesh if the file that ends in 0 is there."""
    match = _NUMBERED.fullmatch(path.name)
    if match is None:
        return [path], None
    stem, _, ending = match.groups()
    endings = [ending, *(kind + packing for kind in ("", ".xml") for packing in ("", ".gz", ".xz"))]

    def existing(index: int) -> Path | None:
        return next((file for end in endings if (file := path.with_name(f"{stem}{index}{end}")).exists()), None)

    listing = existing(0)
    if listing is None:
        pattern = re.escape(stem) + r"(\d+)" + re.escape(ending)
        fellows = {int(match[1]): file for file in path.parent.iterdir() if (match := re.fullmatch(pattern, file.name))}
        return [fellows[index] for index in sorted(fellows)] if 1 in fellows else [path], None
    lines = Lines(listing)
    if lines.peek() == ["0", "0", "0"]:
        raise InputError(f"{listing}: this run has a list of wave vectors, and no mesh. Run ph.x with nq1, nq2, nq3.")
    mesh = Mesh(tuple(lines.integers(3, "the mesh", least=1).tolist()))
    paths = []
    for index in range(1, int(lines.integers(1, "the number of stars", least=1)[0]) + 1):
        if (star := existing(index)) is None:
            raise InputError(f"{listing}: it lists {stem}{index}, which is not beside it. Finish the ph.x run.")
        paths.append(star)
    return paths, mesh


def _mesh_through(q: Array) -> Mesh:
    """The coarsest mesh that holds these reduced wave vectors."""
    denominators = [[Fraction(float(x)).limit_denominator(64).denominator for x in axis] for axis in q.T]
    return Mesh(tuple(min(math.lcm(*axis), 1024) for axis in denominators))


def _gathered(path: Path, stars: dict[Path, StarFile], mesh: Mesh) -> Array:
    """C(q) in eV/Å² at every point of the mesh."""
    matrices: dict[int, Array] = {}
    for star_path, star in stars.items():
        steps = star.q @ star.header.cell.T * mesh.shape
        if not np.abs(steps - np.rint(steps)).max() < 1e-3 or np.abs(steps).max() > 1e6:
            raise InputError(
                f"{star_path}: its q is not on the mesh of {mesh} through Γ, so there are no force constants. Use the "
                "files of one run, made without `lshift_q`."
            )
        size = 3 * len(star.header.masses)
        for step, matrix in zip(np.rint(steps).astype(int), _UNIT * star.matrices.reshape(-1, size, size), strict=True):
            if mesh.size < 2**62:  # else the count below refuses it
                matrices[int(mesh.index(step))] = matrix
                matrices.setdefault(int(mesh.index(-step)), matrix.conj())
    if len(matrices) < mesh.size:
        raise InputError(
            f"{path}: the files hold {len(matrices)} of the {mesh.size} wave vectors of the mesh of {mesh}. Finish "
            "the ph.x run, with ldisp = .true."
        )
    return np.array([matrices[place] for place in range(mesh.size)])
