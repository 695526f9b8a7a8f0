"""Tight-binding models from and to the files of one Wannier90 run."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import write_text
from yuragi.formats.hopping_files import Table, read_hr, read_tb, with_wsvec
from yuragi.formats.text import Lines, number
from yuragi.formats.win import Win, read_win
from yuragi.models import sites
from yuragi.models.structure import MARKER, Structure, implied_element, numbered
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import Orbital, TightBinding

_ENDINGS = ("_hr.dat", "_tb.dat", "_wsvec.dat", ".win", "_centres.xyz")
_SPINORS = "spin-orbit coupling is not supported, and spinors are never treated as orbitals"


def find_files(seedname: Path) -> dict[str, Path]:
    """The files of a run by their endings, from its seedname or from any one of them, gzipped or not."""
    name = seedname.name.removesuffix(".gz")
    named = next((ending for ending in _ENDINGS if name.endswith(ending)), None)
    stem = name.removesuffix(named or "")
    found = {
        ending: path
        for ending in _ENDINGS
        for path in (seedname.parent / f"{stem}{ending}.gz", seedname.parent / f"{stem}{ending}")
        if path.is_file()
    }
    if seedname.is_file() and (named or not found):
        found[named or "_hr.dat"] = seedname
    if named == "_tb.dat" and named in found:
        found.pop("_hr.dat", None)
    if not found.keys() & {"_hr.dat", "_tb.dat"}:
        raise InputError(
            f"{seedname}: there is no {stem}_hr.dat or {stem}_tb.dat in {seedname.parent}. Check the path, or run "
            "Wannier90 with `write_hr = true`."
        )
    return found


def read_wannier90(
    seedname: str | PathLike[str],
    *,
    orbitals: Sequence[str] | None = None,
    structure: Structure | None = None,
    electrons: float | None = None,
    check_spinors: bool = True,
    zone_centred: bool = False,
) -> TightBinding:
    """The model in the Wannier90 files with this seedname, or beside this file. Only the Hamiltonian is required.

    `orbitals` names the functions in file order, and `structure` takes the place of that in the files.
    `zone_centred` keeps the hoppings as `_hr.dat` lists them, with no `_wsvec.dat` applied.
    """
    files = find_files(Path(seedname))
    if zone_centred:
        files.pop("_wsvec.dat", None)
    win = read_win(files[".win"]) if ".win" in files else Win(None, None, None, False, [])
    if win.spinors:
        raise InputError(
            f"{files['.win']}: spinors = true, but {_SPINORS}. Make the model without spin-orbit coupling."
        )
    table, cell, centres = _hamiltonian(files)
    if win.functions not in (None, table.size):
        raise InputError(
            f"{files['.win']}: num_wann = {win.functions}, but {table.path.name} has {table.size} functions. Use the "
            f"files of one run.{f' If spin was added afterwards: {_SPINORS}.' * (table.size == 2 * win.functions)}"
        )
    cells, hoppings = table.hermitian()
    cell = cell if win.cell is None else win.cell
    if structure and cell is not None and np.abs(structure.cell - cell).max() > 0.01:
        raise InputError(f"the cell of [structure] is not that of {table.path.name}. Give the same, or leave it out.")
    atoms = structure or win.structure
    if structure:
        cell = structure.cell
    if "_centres.xyz" in files and cell is not None:
        centres, listed = _read_centres(files["_centres.xyz"], table.size, cell)
        atoms = atoms or listed

    hints = win.projections if len(win.projections) == table.size else []
    names = [name for _, name in hints] or [f"w{a}" for a in range(1, table.size + 1)]
    with located(table.path):
        lattice = sites.placeholder_structure(cells, hoppings) if cell is None else Structure(cell, np.zeros(3), ("A",))
    model = TightBinding(atoms or lattice, tuple(Orbital(None, name) for name in names), cells, hoppings)
    if check_spinors:
        sites.refuse_spinors(model, table.path, WANNIER_NOISE)
    if cell is None:
        warn(f"{table.path.name} comes with no lattice, so lengths, angles and the names of k-points are nominal.")
    elif centres is not None:
        model = sites.place_orbitals(model, centres @ np.linalg.inv(cell), atoms)
    elif hints:
        model = _place_by_projections(model, np.array([centre for centre, _ in hints]), atoms, files[".win"])
    elif atoms is None and orbitals:
        model = replace(model, structure=replace(lattice, is_placeholder=True))  # the labels will make the sites
    if (model.sites < 0).all() and not orbitals:
        model = sites.on_only_site(model, atoms)
    with located("orbitals"):
        model = sites.name_orbitals(model, orbitals) if orbitals else sites.with_distinct_names(model)
    if (real := sites.with_real_orbitals(model, WANNIER_NOISE)) is not model:
        warn(f"The functions of {table.path.name} carry arbitrary phases. They were removed, so the hoppings are real.")
    return real.with_electrons(electrons)


def read_unchanged(seedname: Path, *, zone_centred: bool = False) -> tuple[Array, Array, Array | None]:
    """The cells and hoppings in the gauge of the files, which a coupling from EPW shares; and the cell, if given.

    zone_centred: keep the hoppings as `_hr.dat` lists them, as EPW does with `use_ws = .false.`.
    """
    files = find_files(seedname)
    if zone_centred:
        files.pop("_wsvec.dat", None)
    win = read_win(files[".win"]) if ".win" in files else Win(None, None, None, False, [])
    if win.spinors:
        raise InputError(
            f"{files['.win']}: spinors = true, but {_SPINORS}. Make the model without spin-orbit coupling."
        )
    table, cell, _ = _hamiltonian(files)
    return *table.hermitian(), cell if win.cell is None else win.cell


def _hamiltonian(files: dict[str, Path]) -> tuple[Table, Array | None, Array | None]:
    """The hoppings, and the cell and centres if a `_tb.dat` has them."""
    cell = centres = None
    if "_tb.dat" in files:
        table, cell, centres = read_tb(files["_tb.dat"])
    if "_hr.dat" in files:
        table = read_hr(files["_hr.dat"])
        if centres is not None and len(centres) != table.size:
            raise InputError(f"{files['_tb.dat']} and {table.path.name} differ in size. Keep the files of one run.")
    table.require_hermitian()
    return with_wsvec(table, files["_wsvec.dat"]) if "_wsvec.dat" in files else table, cell, centres


def _place_by_projections(model: TightBinding, centres: Array, atoms: Structure | None, win: Path) -> TightBinding:
    placed = sites.place_orbitals(model, centres, atoms)
    if len(set(placed.sites)) > 1:
        warn(f"With no `_centres.xyz`, each function is taken to lie where its projection in {win.name} does.")
    return placed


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


def write_wannier90(model: TightBinding, seedname: str | PathLike[str]) -> list[Path]:
    """Write `_hr.dat` and, if the lattice is known, the `.win` and `_centres.xyz` that place its functions."""
    stem = str(seedname).removesuffix("_hr.dat")
    if stale := [
        ending for ending in ("_wsvec.dat", "_tb.dat") if any(Path(stem + ending + z).exists() for z in ("", ".gz"))
    ]:
        raise InputError(f"{stem}{stale[0]} would be read together with the new files. Choose another seedname.")
    texts = wannier90_texts(model)
    for ending, text in texts.items():
        write_text(Path(stem + ending), text)
    return [Path(stem + ending) for ending in texts]


def wannier90_texts(model: TightBinding) -> dict[str, str]:
    """The files of `write_wannier90`, by their endings."""
    structure, n = model.structure, model.size
    hr = [" written by yuragi", f"{n:12d}", f"{len(model.cells):12d}"]
    hr += ["    1" * len(model.cells[start : start + 15]) for start in range(0, len(model.cells), 15)]
    for cell, matrix in zip(model.cells, model.hoppings, strict=True):
        hr += [
            "".join(f" {i:4d}" for i in (*cell, a + 1, b + 1)) + _columns([matrix[a, b].real, matrix[a, b].imag])
            for b in range(n)
            for a in range(n)
        ]
    texts = {"_hr.dat": hr}
    if not structure.is_placeholder:
        atoms = [
            f"{label:6}{_columns(xyz)}"
            for label, element, xyz in zip(structure.labels, structure.elements, structure.xyz, strict=True)
            if element != MARKER
        ]
        texts[".win"] = [f"num_wann = {n}", "begin unit_cell_cart", "ang", *map(_columns, structure.cell)]
        texts[".win"] += ["end unit_cell_cart", "begin atoms_cart", "ang", *atoms, "end atoms_cart"]
        if (model.sites >= 0).all():
            centres = [f"{MARKER:6}{_columns(xyz)}" for xyz in structure.xyz[model.sites]]
            texts["_centres.xyz"] = [str(n + len(atoms)), " ".join(model.labels), *centres, *atoms]
    return {ending: "\n".join(lines) + "\n" for ending, lines in texts.items()}


def _columns(values: Sequence[float] | Array) -> str:
    return "".join(f" {value:19.14f}" for value in values)
