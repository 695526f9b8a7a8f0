"""The files that one Wannier90 run leaves, found beside each other and checked against each other."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.hopping_files import Table, read_hr, read_tb, with_wsvec
from yuragi.formats.text import Lines, number
from yuragi.formats.win import Win, read_win
from yuragi.formats.wout import Wout, read_wout
from yuragi.models.images import WannierMesh
from yuragi.models.structure import MARKER, Structure, implied_element, numbered

_HAMILTONIANS = ("_hr.dat", "_tb.dat")
_ENDINGS = (*_HAMILTONIANS, "_wsvec.dat", ".win", ".wout", "_centres.xyz")
_PACKED = (".xz", ".gz", "")
_SPINORS = "spin-orbit coupling is not supported, and spinors are never treated as orbitals"
_SAME_CELL = 0.01  # Å
_SPIN_IN_NAME = re.compile(r"up|down|dn|dw|(?<=^wannier90\.)[12](?=_)", re.IGNORECASE)  # VASP numbers its two spins


def find_files(seedname: Path) -> dict[str, Path]:
    """The files of a run by their endings, from its seedname, its folder or any one of them, packed or not."""
    name = seedname.name.removesuffix(".gz").removesuffix(".xz")
    named = next((ending for ending in _ENDINGS if name.endswith(ending)), None)
    stem = name.removesuffix(named or "")
    files = {
        ending: path
        for ending in _ENDINGS
        for path in (seedname.parent / f"{stem}{ending}{packed}" for packed in _PACKED)
        if path.is_file()
    }
    if seedname.is_file() and (named or not files):
        files[named or "_hr.dat"] = seedname
    if named == "_tb.dat" and named in files:
        files.pop("_hr.dat", None)
    if files.keys() & set(_HAMILTONIANS):
        return files
    if seedname.is_dir():
        return find_files(seedname / _only_seedname(seedname))
    raise InputError(
        f"{seedname}: there is no {stem}_hr.dat or {stem}_tb.dat in {seedname.parent}. Check the path, or run "
        "Wannier90 with `write_hr = true`."
    )


def _only_seedname(folder: Path) -> str:
    endings = [ending + packed for ending in _HAMILTONIANS for packed in _PACKED]
    stems = {
        path.name.removesuffix(ending) for ending in endings for path in folder.glob(f"[!.]*{ending}") if path.is_file()
    }
    if not stems:
        raise InputError(f"{folder}: it holds no _hr.dat or _tb.dat. Run Wannier90 with `write_hr = true`.")
    if len(stems) > 1:
        raise InputError(f"{folder}: it holds several runs: {', '.join(sorted(stems)[:8])}. Add one to the path.")
    return stems.pop()


@dataclass(frozen=True, eq=False)
class WannierRun:
    files: dict[str, Path]  # by ending
    table: Table  # as the Hamiltonian's file lists it
    setup: Win  # from the `.win`, or else from the `.wout`
    cell: Array | None  # (3, 3), Å
    centres: Array | None  # (n, 3), Cartesian, Å; those of `_tb.dat` or the `.wout`

    @classmethod
    def read(cls, seedname: Path) -> "WannierRun":
        files = find_files(seedname)
        setup = read_win(files[".win"]) if ".win" in files else Win()
        if setup.spinors:
            raise InputError(
                f"{files['.win']}: spinors = true, but {_SPINORS}. Make the model without spin-orbit coupling."
            )
        table, cell, centres = _hamiltonian(files, setup)
        _require_size(files.get(".win"), setup, table)
        if _differ(setup.cell, cell):
            raise InputError(f"{files['.win']}: its cell is not that of {files['_tb.dat'].name}. Use one run's files.")
        has_centres = centres is not None or ("_centres.xyz" in files and not setup.moved_centres)
        if ".wout" in files and (setup.cell is None or not has_centres):
            log = read_wout(files[".wout"])
            setup = _with_log(setup, log, files[".wout"], table)
            if centres is None and log.centres is not None and len(log.centres) == table.size:
                centres = log.centres
        note("wannier90", f"The model was read from {', '.join(path.name for path in files.values())}.")
        return cls(files, table, setup, cell if setup.cell is None else setup.cell, centres)

    def with_listed_images(self) -> Table:
        """The hoppings, shared among their images as `_wsvec.dat` says, if there is one."""
        return with_wsvec(self.table, self.files["_wsvec.dat"]) if "_wsvec.dat" in self.files else self.table

    def mesh(self) -> WannierMesh | None:
        """The mesh of the run; None unless the Hamiltonian's cells are those that Wannier90 lists for it."""
        table, setup = self.table, self.setup
        is_folded = (table.degeneracies > 1).any()
        if setup.mesh:
            mesh = WannierMesh(setup.mesh, setup.first_k)
            if mesh.fits(table.cells, table.degeneracies):
                is_sparse = len(table.values) < len(table.cells) * table.size**2
                if not is_folded or is_sparse or round(np.sum(1 / table.degeneracies)) == np.prod(mesh.shape):
                    return mesh
            elif not is_folded:
                return None  # made by hand, or shared among the images already
            warn(f"The lattice vectors of {table.path.name} are not those of mp_grid = {mesh}. Use one run's files.")
        # A box of cells made by hand also looks like an odd mesh.
        is_from_mesh = is_folded or table.by_wannier90 or "_wsvec.dat" in self.files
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

    def centres_and_atoms(self, cell: Array) -> tuple[Array | None, Structure | None, bool]:
        """The Cartesian centres, the atoms, and whether the centres may be images of the true ones."""
        centres, atoms, may_be_images = self.centres, self.setup.structure, self.setup.moved_functions
        if "_centres.xyz" in self.files:
            listed, listed_atoms = _read_centres(self.files["_centres.xyz"], self.table.size, cell)
            atoms = atoms or listed_atoms
            if centres is None or not self.setup.moved_centres:
                centres = listed
                may_be_images |= self.setup.moved_centres or ".win" not in self.files
        return centres, atoms, may_be_images


def _other_spin(path: Path) -> Path | None:
    """A file in the same folder whose name differs in the word for a spin alone."""
    rest = _SPIN_IN_NAME.split(path.name)
    if len(rest) == 1:
        return None
    partners = (other for other in path.parent.glob(f"*{path.suffix}") if _SPIN_IN_NAME.split(other.name) == rest)
    return min((other for other in partners if other.name != path.name), default=None)


def _differ(cell: Array | None, other: Array | None) -> bool:
    return cell is not None and other is not None and bool(np.abs(cell - other).max() > _SAME_CELL)


def _require_size(path: Path | None, setup: Win, table: Table) -> None:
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
    """The hoppings, and the cell and centres if a `_tb.dat` has them."""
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


def _read_centres(path: Path, count: int, cell: Array) -> tuple[Array, Structure | None]:
    """The Cartesian centres of the functions, marked X, and the atoms that follow them."""
    lines = Lines(path)
    total = int(lines.integers(1, "the number of centres and atoms", least=1)[0])
    lines.position += lines.remaining > total or lines.numbers[1:2] == [lines.numbers[0] + 1]  # the title
    symbols, points = [], []
    for _ in range(total):
        symbol, *words = lines.words(f"the last of its {total} positions")
        if len(words) != 3:
            raise InputError(f"{lines.where(-1)}: expected a symbol and three numbers. Correct the line.")
        symbols.append(symbol.capitalize())
        points.append([number(word, lines.where(-1)) for word in words])
    is_centre, xyz = np.array(symbols) == MARKER, np.array(points)
    if is_centre.sum() != count:
        raise InputError(
            f"{path}: {is_centre.sum()} centres for {count} functions. Use the files of one Wannier90 run."
        )
    names = [symbol for symbol in symbols if symbol != MARKER]
    atoms = Structure(cell, xyz[~is_centre] @ np.linalg.inv(cell), numbered(names), tuple(map(implied_element, names)))
    return xyz[is_centre], atoms if names else None
