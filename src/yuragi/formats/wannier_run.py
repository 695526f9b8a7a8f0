"""The files that one Wannier90 run leaves, found beside each other and checked against each other.

    seed_hr.dat         the Hamiltonian; this or the next is all that is required
    seed_tb.dat         the same, with the cell and the centres
    seed_wsvec.dat      the shortest images of each hopping
    seed.win            the input: cell, atoms, mesh and projections
    seed.wout           the log, which repeats those and ends with the centres
    seed_centres.xyz    the centres, marked X, and the atoms

Each may be packed, as `.gz` or `.xz`.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.hopping_files import Table, read_hr, read_tb
from yuragi.formats.text import Lines, number
from yuragi.formats.win import Win, read_win, structure_of
from yuragi.formats.wout import Wout, read_wout
from yuragi.formats.wsvec import with_wsvec
from yuragi.models.images import WannierMesh
from yuragi.models.structure import MARKER, Structure

_HAMILTONIANS = ("_hr.dat", "_tb.dat")
_ENDINGS = (*_HAMILTONIANS, "_wsvec.dat", ".win", ".wout", "_centres.xyz")
PACKED = (".xz", ".gz", "")  # of several forms of one file, the last here is taken
_SPINORS = "spin-orbit coupling is not supported, and spinors are never treated as orbitals"
_SAME_CELL = 0.01  # Å; far above the rounding between the files of one run
_SPIN_IN_NAME = re.compile(r"up|down|dn|dw|(?<=^wannier90\.)[12](?=_)", re.IGNORECASE)  # VASP numbers its two spins


def find_files(seedname: Path) -> dict[str, Path]:
    """The files of a run by their endings, from its seedname, its folder or any one of them, packed or not."""
    name = seedname.name.removesuffix(".gz").removesuffix(".xz")
    given_ending = next(filter(name.endswith, _ENDINGS), "")
    stem = name.removesuffix(given_ending)
    files = _files_of_seed(seedname.parent, stem)
    if seedname.is_file():
        if given_ending:
            files[given_ending] = seedname
        elif not files:  # a Hamiltonian under any other name
            files["_hr.dat"] = seedname
    if given_ending == "_tb.dat" and "_tb.dat" in files:  # it was asked for, and `_hr.dat` would come before it
        files.pop("_hr.dat", None)

    if files.keys() & set(_HAMILTONIANS):
        return files
    if seedname.is_dir():
        return find_files(seedname / _only_seedname(seedname))
    raise InputError(
        f"{seedname}: there is no {stem}_hr.dat or {stem}_tb.dat in {seedname.parent}. Check the path, or run "
        "Wannier90 with `write_hr = true`."
    )


def _files_of_seed(folder: Path, stem: str) -> dict[str, Path]:
    files = {}
    for ending, packed in product(_ENDINGS, PACKED):
        path = folder / f"{stem}{ending}{packed}"
        if path.is_file():
            files[ending] = path
    return files


def _only_seedname(folder: Path) -> str:
    """The seedname of the one run in a folder. Hidden files do not count."""
    stems = set()
    for ending, packed in product(_HAMILTONIANS, PACKED):
        paths = folder.glob(f"[!.]*{ending}{packed}")
        stems |= {path.name.removesuffix(ending + packed) for path in paths if path.is_file()}
    if not stems:
        raise InputError(f"{folder}: it holds no _hr.dat or _tb.dat. Run Wannier90 with `write_hr = true`.")
    if len(stems) > 1:
        raise InputError(f"{folder}: it holds several runs: {', '.join(sorted(stems)[:8])}. Add one to the path.")
    return stems.pop()


class Geometry(NamedTuple):
    """Where a run's functions and atoms lie, as far as its files tell."""

    centres: Array | None  # (function, 3), Cartesian, Å
    atoms: Structure | None
    may_be_images: bool  # a centre may lie a lattice vector away from where the Hamiltonian has its function


@dataclass(frozen=True, eq=False)
class WannierRun:
    """What the files of one run say, before any model is made of it."""

    files: dict[str, Path]  # by ending
    table: Table  # as the Hamiltonian's file lists it
    setup: Win  # from the `.win`, or else from the `.wout`
    cell: Array | None  # (3, 3), Å
    centres: Array | None  # (function, 3), Cartesian, Å; those of `_tb.dat` or the `.wout`

    @classmethod
    def read(cls, seedname: Path) -> "WannierRun":
        """The run of a seedname, a folder or any one of its files. Files that contradict each other are refused."""
        files = find_files(seedname)
        setup = _read_input(files)
        table, tb_cell, centres = _hamiltonian(files, setup)
        _require_size(files.get(".win"), setup, table)
        if _differ(setup.cell, tb_cell):
            raise InputError(f"{files['.win']}: its cell is not that of {files['_tb.dat'].name}. Use one run's files.")

        if ".wout" in files and _needs_log(files, setup):
            log = read_wout(files[".wout"])
            setup = _with_log(setup, log, files[".wout"], table)
            log_has_centres = log.centres is not None and len(log.centres) == table.size
            if centres is None and log_has_centres:
                centres = log.centres
        note("wannier90", f"The model was read from {', '.join(path.name for path in files.values())}.")
        cell = tb_cell if setup.cell is None else setup.cell
        return cls(files, table, setup, cell, centres)

    def with_listed_images(self) -> Table:
        """The hoppings, shared among their images as `_wsvec.dat` says, if there is one."""
        return with_wsvec(self.table, self.files["_wsvec.dat"]) if "_wsvec.dat" in self.files else self.table

    def mesh(self) -> WannierMesh | None:
        """The mesh of the run; None unless the Hamiltonian's cells are those that Wannier90 lists for it."""
        table = self.table
        has_degenerate_cells = (table.degeneracies > 1).any()
        if self.setup.mesh:
            mesh = WannierMesh(self.setup.mesh, self.setup.first_k)
            if mesh.fits(table.cells, table.degeneracies):
                # Counted by their shares, the cells of a full table are as many as the points of its mesh.
                is_complete = round(np.sum(1 / table.degeneracies)) == np.prod(mesh.shape)
                if is_complete or table.is_sparse or not has_degenerate_cells:
                    return mesh
            elif not has_degenerate_cells:
                return None  # made by hand, or shared among the images already
            warn(f"The lattice vectors of {table.path.name} are not those of mp_grid = {mesh}. Use one run's files.")
        # A box of cells made by hand also looks like an odd mesh.
        is_from_mesh = has_degenerate_cells or table.by_wannier90 or "_wsvec.dat" in self.files
        return WannierMesh.of_cells(table.cells, table.degeneracies) if is_from_mesh else None

    def warn_if_one_spin(self) -> None:
        """Warn if the run is half of a spin-polarised one. `spin = up` is the default, and tells nothing."""
        path = self.table.path
        if self.setup.spin_down:
            warn(f"{path.name} is the spin-down half of a spin-polarised run, and is used here for both spins.")
        elif partner := _other_spin(path):
            warn(
                f"Beside {path.name} lies {partner.name}, so it seems to be half of a spin-polarised run. It is used "
                "here for both spins."
            )

    def geometry(self, cell: Array) -> Geometry:
        """The centres and the atoms, each from the best file that has them.

        cell: the lattice vectors as rows, (3, 3), Å, for the atoms of `_centres.xyz`.
        """
        setup = self.setup
        if "_centres.xyz" not in self.files:
            return Geometry(self.centres, setup.structure, setup.moved_functions)
        xyz_centres, xyz_atoms = _read_centres(self.files["_centres.xyz"], self.table.size, cell)
        atoms = setup.structure or xyz_atoms
        if setup.moved_centres and self.centres is not None:  # those of `_tb.dat` or the log were not moved
            return Geometry(self.centres, atoms, setup.moved_functions)
        may_be_moved = setup.moved_centres or ".win" not in self.files
        return Geometry(xyz_centres, atoms, setup.moved_functions or may_be_moved)


def _other_spin(path: Path) -> Path | None:
    """A file in the same folder whose name differs in the word for a spin alone."""
    rest_of_name = _SPIN_IN_NAME.split(path.name)
    if len(rest_of_name) == 1:
        return None
    for neighbour in sorted(path.parent.glob(f"*{path.suffix}")):
        if neighbour.name != path.name and _SPIN_IN_NAME.split(neighbour.name) == rest_of_name:
            return neighbour
    return None


def _read_input(files: dict[str, Path]) -> Win:
    """What the `.win` says, or the defaults if there is none."""
    if ".win" not in files:
        return Win()
    setup = read_win(files[".win"])
    if setup.spinors:
        raise InputError(
            f"{files['.win']}: spinors = true, but {_SPINORS}. Make the model without spin-orbit coupling."
        )
    return setup


def _needs_log(files: dict[str, Path], setup: Win) -> bool:
    """Whether the input leaves the cell unknown, or no other file has the centres as they were before any move."""
    has_centres = "_tb.dat" in files or ("_centres.xyz" in files and not setup.moved_centres)
    return setup.cell is None or not has_centres


def _differ(first_cell: Array | None, second_cell: Array | None) -> bool:
    """Whether two cells, (3, 3), Å, are both known and are not the same."""
    if first_cell is None or second_cell is None:
        return False
    return bool(np.abs(first_cell - second_cell).max() > _SAME_CELL)


def _require_size(path: Path | None, setup: Win, table: Table) -> None:
    """Refuse an input or a log, at `path`, that counts other functions than the Hamiltonian has."""
    if setup.functions is not None and setup.functions != table.size:
        spin = f" If spin was added afterwards: {_SPINORS}." if table.size == 2 * setup.functions else ""
        raise InputError(
            f"{path}: num_wann = {setup.functions}, but {table.path.name} has {table.size} functions. Use the files "
            f"of one run.{spin}"
        )


def _with_log(setup: Win, log: Wout, path: Path, table: Table) -> Win:
    """The log stands in for an input that gives no cell. It is nearer to the run than an input edited afterwards."""
    if setup.cell is None and log.setup.cell is not None:
        _require_size(path, log.setup, table)
        return replace(log.setup, use_ws_distance=setup.use_ws_distance)
    if _differ(setup.cell, log.setup.cell):
        warn(f"The cell in {path.name} is not that of the `.win` beside it. The log's was used; keep one run's files.")
        return log.setup
    return setup


def _hamiltonian(files: dict[str, Path], setup: Win) -> tuple[Table, Array | None, Array | None]:
    """The hoppings, of `_hr.dat` if there is one; and a `_tb.dat`'s cell, (3, 3), and centres, (function, 3), Å."""
    cell = centres = None
    if "_tb.dat" in files:
        table, cell, centres = read_tb(files["_tb.dat"])
    if "_hr.dat" in files:
        degeneracies_of = None
        if setup.mesh and setup.cell is not None:
            degeneracies_of = partial(WannierMesh(setup.mesh).degeneracies, cell=setup.cell)
        table = read_hr(files["_hr.dat"], degeneracies_of)
        if centres is not None and len(centres) != table.size:
            raise InputError(f"{files['_tb.dat']} and {table.path.name} differ in size. Keep the files of one run.")
    table.require_hermitian()
    return table, cell, centres


def _read_centres(path: Path, functions: int, cell: Array) -> tuple[Array, Structure | None]:
    """The Cartesian centres, (function, 3), Å, which `_centres.xyz` marks X; and its atoms, if it lists any."""
    lines = Lines(path)
    count = int(lines.integers(1, "the number of centres and atoms", least=1)[0])
    # The title may be blank, and is then skipped already.
    next_line_is_written = lines.numbers[1:2] == [lines.numbers[0] + 1]
    if next_line_is_written or lines.remaining > count:
        lines.position += 1

    symbols = []
    points = []
    for _ in range(count):
        symbol, *words = lines.words(f"the last of its {count} positions")
        if len(words) != 3:
            raise InputError(f"{lines.where(-1)}: expected a symbol and three numbers. Correct the line.")
        symbols.append(symbol.capitalize())
        points.append([number(word, lines.where(-1)) for word in words])
    xyz = np.array(points)  # (count, 3), Å
    is_centre = np.array(symbols) == MARKER
    if is_centre.sum() != functions:
        raise InputError(
            f"{path}: {is_centre.sum()} centres for {functions} functions. Use the files of one Wannier90 run."
        )
    atom_symbols = [symbol for symbol in symbols if symbol != MARKER]
    atoms = structure_of(cell, xyz[~is_centre] @ np.linalg.inv(cell), atom_symbols)
    return xyz[is_centre], atoms if atom_symbols else None
