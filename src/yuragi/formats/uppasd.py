"""UppASD's inpsd.dat and the files it names. It sums over i ≠ j with no ½, in mRy, so every coupling doubles."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.spin_bonds import BondList, columns, moments_to_write, uniaxial_part
from yuragi.formats.text import Lines, number
from yuragi.models.spins import LEVI_CIVITA, SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites
from yuragi.units import ENERGY

_SOURCE = "UppASD: H = −Σ_{i≠j} J e_i·e_j, unit spins, mRy; doubled on reading"
_SIGNS = (
    "The signs of `dm`, `pd` and `anisotropy` follow UppASD's manual. That of `dm` differs between versions of its "
    "code, which reverses the handedness of a spiral."
)
_MRY = ENERGY["mRy"]
_UNSUPPORTED = ("bq", "biqdm", "chir", "ring", "sa", "bqfull11", "bqfull21", "bqfull22", "bqfull23")
_SWITCHES = ("aunits", "do_jtensor", "do_tensor", "mult_axis", "exc_inter", "do_dip")
_SYMMETRIC = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # xx, yy, zz, xy, xz, yz


class _Input:
    """Keywords in any letter case, each followed by its values and a free comment."""

    def __init__(self, path: Path) -> None:
        self.path, lines = path, Lines(path)
        self.entries: dict[str, tuple[list[str], str]] = {}
        while lines.remaining:
            key, *words = lines.words("")
            where = lines.where(-1)
            if key.lower() == "cell":
                words = words[:3] + [
                    word for _ in range(3 - bool(words)) for word in lines.words("the end of `cell`")[:3]
                ]
            self.entries[key.lower()] = words, where

    def words(self, key: str, count: int, default: str = "") -> list[str]:
        words, where = self.entries.get(key, (default.split(), str(self.path)))
        if len(words) < count:
            raise InputError(f"{where}: `{key}` with {count} value{'s' * (count > 1)} is needed. Add it.")
        return words[:count]

    def numbers(self, key: str, count: int = 1, default: str = "") -> Array:
        return np.array([number(word, self.entries.get(key, ("", ""))[1]) for word in self.words(key, count, default)])

    def rows(self, key: str, count: int) -> Iterator[tuple[Array, str]]:
        """The first numbers of each line of the file that a keyword names."""
        name = self.words(key, 1)[0].replace("\\", "/")
        with located(self.entries[key][1]):  # a file that cannot be read is the fault of the line that names it
            lines = Lines(self.path.parent / name)
        while lines.remaining:
            words, where = lines.words(""), lines.where(-1)
            if words[0][0] not in "#!%*":
                if len(words) < count:
                    raise InputError(f"{where}: expected {count} numbers, but found {len(words)}. Correct the line.")
                yield np.array([number(word, where) for word in words[:count]]), where


def read_uppasd(path: Path) -> SpinModel:
    given = _Input(path)
    on = [key for key in _SWITCHES if given.words(key, 1, "N")[0].upper() not in ("N", "0", "F")]
    if used := on + [key for key in _UNSUPPORTED if key in given.entries]:
        raise InputError(
            f"{given.entries[used[0]][1]}: `{used[0]}` is not supported. Remove it from a copy of the file."
        )
    cell, alloy = given.numbers("cell", 9).reshape(3, 3), int(given.numbers("do_ralloy", 1, "0")[0] != 0)
    direct = given.words("posfiletype", 1, "C")[0].upper() == "D"
    to_fractions = np.eye(3) if direct else np.linalg.pinv(cell)
    sites: dict[float, tuple[int, Array]] = {}
    spins: dict[tuple[float, float], Spin] = {}  # by the file's site and chemical type
    for row, _ in given.rows("posfile", 5 + 2 * alloy):
        sites.setdefault(row[0], (int(row[1]), row[-3:] @ to_fractions))
        chemical, fraction = row[2:4] if alloy else (1.0, 1.0)
        name = f"type{row[1]:g}" + f"/{chemical:g}" * alloy
        spins[row[0], chemical] = Spin(list(sites).index(row[0]), name, float(fraction))
    shares = np.bincount([spin.site for spin in spins.values()], [spin.fraction for spin in spins.values()])
    if not sites or shares.max() > 1 + 1e-6 or min(spin.fraction for spin in spins.values()) <= 0:
        raise InputError(f"{path}: the posfile needs sites, with concentrations above 0 and at most 1 together.")

    def known(site: float, chemical: float, where: str) -> tuple[float, float]:
        if (key := (site, chemical if alloy else 1.0)) not in spins:
            raise InputError(f"{where}: the posfile has no site {site:g}{f' of chemical type {chemical:g}' * alloy}.")
        return key

    for row, where in given.rows("momfile", 3) if "momfile" in given.entries else ():
        spins[known(row[0], row[1], where)] = spins[known(row[0], row[1], where)]._replace(moment=abs(float(row[2])))
    for row, where in given.rows("anisotropy", 7 + alloy) if "anisotropy" in given.entries else ():
        spins[known(row[0], row[1], where)] = spins[known(row[0], row[1], where)]._replace(
            anisotropy=_single_ion(row[1 + alloy :], where)
        )
    types, positions = (np.array(own) for own in zip(*sites.values(), strict=True))
    with located(path):
        labels = tuple(f"type{kind}site{site:g}" for site, (kind, _) in sites.items())
        structure = Structure(cell * given.numbers("alat", 1, "1e-10")[0] * 1e10, positions, labels)
    if (maptype := given.numbers("maptype", 1, "1")[0]) not in (1, 2):
        raise InputError(f"{given.entries['maptype'][1]}: only maptype 1 and 2 are supported. Write the bonds so.")
    # A film that is one cell thick and not periodic has no bonds across.
    is_open = [word.upper() != "P" for word in given.words("bc", 3, "P P P")] & (
        given.numbers("ncell", 3, "2 2 2") == 1
    )
    numbers = {(spin.site, chemical): i for i, ((_, chemical), spin) in enumerate(spins.items())}
    terms: dict[tuple[int, ...], dict[str, tuple[Array, str]]] = {}
    for key, count in ("exchange", 1), ("dm", 3), ("pd", 6):
        turns = _operations(given) if key != "dm" else np.eye(3)[None]
        for row, where in given.rows(key, 5 + 2 * alloy + count) if key in given.entries or count == 1 else ():
            (_, first), (_, second) = ends = [known(row[n], row[n + 2], where) for n in (0, 1)]
            (i, j), vector = (spins[end].site for end in ends), row[2 + 2 * alloy :][:3]
            vector = vector @ to_fractions if maptype == 1 else vector + positions[j] - positions[i]
            images, found = turns @ (vector @ cell) @ np.linalg.inv(cell), False
            for start in np.flatnonzero(types == types[i]).tolist():
                targets, cells, off = match_sites(cell, positions[start] + images, positions)
                fits = (off < 0.02 * np.linalg.norm(cell, axis=1).min()) & (types[targets] == types[j])
                found |= fits.any()
                for target, step in zip(targets[fits], cells[fits], strict=True):
                    if (start, first) in numbers and (target, second) in numbers and not step[is_open].any():
                        bond = numbers[start, first], numbers[target, second], *step
                        terms.setdefault(bond, {})[key] = 2 * _MRY * row[-count:], where  # a later line replaces it
            if not found:
                raise InputError(f"{where}: this vector leads to no site of that type. Check maptype and posfiletype.")
    if given.entries.keys() & {"dm", "pd", "anisotropy"}:
        warn(_SIGNS)
    bonds, scale = BondList(path), given.numbers("jij_scale", 1, "1")[0]
    for (i, j, *step), own in terms.items():
        J, D, symmetric = (
            own[key][0] if key in own else np.zeros(n) for key, n in (("exchange", 1), ("dm", 3), ("pd", 6))
        )
        tensor = np.zeros((3, 3))
        tensor[_SYMMETRIC] = tensor[_SYMMETRIC[::-1]] = symmetric
        bonds.add(i, j, step, scale * J[0], tensor + LEVI_CIVITA @ D, next(iter(own.values()))[1])
    model = bonds.model(structure, list(spins.values()), _SOURCE)
    return replace(model, field=tuple(given.numbers("hfield", 3, "0 0 0").tolist()))


def _single_ion(row: Array, where: str) -> SingleIon:
    """From the kind, K1, K2 and the axis."""
    if row[0] == 2:
        return SingleIon().plus_cubic(*(_MRY * row[1:3]).tolist())
    if row[0] not in (0, 1) or (row[0] and row[2]):
        raise InputError(
            f"{where}: only K1 of kind 1 (uniaxial) and kind 2 (cubic) are supported. Use spins.anisotropy."
        )
    with located(where):
        return SingleIon().plus_uniaxial(-_MRY * row[1], row[3:6]) if row[0] and row[1] else SingleIon()


def _operations(given: _Input) -> Array:
    """The Cartesian matrices by which `Sym` copies each bond."""
    kind = given.numbers("sym", 1, "0")[0]
    cubic = [np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
    sixth = np.array([[0.5, -(0.75**0.5), 0], [0.75**0.5, 0.5, 0], [0, 0, 1]])
    hexagonal = [np.linalg.matrix_power(sixth, n) * [1, y, z] for n in range(6) for y in (1, -1) for z in (1, -1)]
    groups = {0: cubic[:1], 1: cubic, 2: [own for own in cubic if own[2, 2] == 1], 3: hexagonal}
    if kind == 4:
        lines = Lines(given.path.parent / "sym.mat")
        return lines.table(
            3 * int(lines.integers(1, "the number of operations", least=1)[0]), 3, "the operations"
        ).reshape(-1, 3, 3)
    if kind not in groups:
        raise InputError(f"{given.entries['sym'][1]}: only Sym 0 to 4 are supported. List every bond, with Sym 0.")
    return np.array(groups[kind])


def uppasd_texts(model: SpinModel) -> dict[str, str]:
    """By file name. Every site is a type of its own, and every bond is listed."""
    if model.kind == "ising":
        raise InputError("Ising spins cannot be written for UppASD.")
    alloy, sites = int(model.is_random), (np.unique(model.sites, return_inverse=True)[1] + 1).tolist()
    chemical = [sites[: i + 1].count(site) for i, site in enumerate(sites)]
    model = model.wrapped()
    positions, files = model.structure.positions[model.sites], {"posfile": [], "momfile": [], "jfile": []}  # type: ignore[var-annotated]
    for site, kind, spin, position, moment in zip(
        sites, chemical, model.spins, positions, moments_to_write(model), strict=True
    ):
        files["posfile"].append([site, site, *[kind, spin.fraction] * alloy, *position])
        files["momfile"].append([site, kind, moment, 0, 0, 1])
        if model.has_single_ion:
            k, axis = uniaxial_part(spin, "UppASD")
            if k and any(spin.anisotropy.cubic):
                raise InputError(
                    f"{spin.species} has both uniaxial and cubic anisotropy, which cannot be written for UppASD."
                )
            constants = [2, *np.divide(spin.anisotropy.cubic, _MRY)] if any(spin.anisotropy.cubic) else [1, k / _MRY, 0]
            files.setdefault("kfile", []).append([site, *[kind] * alloy, *constants, *axis, 0])
    tensors = model.tensors / (2 * _MRY)
    parts = {
        "jfile": model.exchange[:, None] / (2 * _MRY),
        "dmfile": np.einsum("bij,ijk->bk", tensors, LEVI_CIVITA) / 2,
    }
    parts["pdfile"] = (tensors + tensors.swapaxes(1, 2))[:, *_SYMMETRIC] / 2
    for name, values in parts.items():
        if values.any() or name == "jfile":
            files[name] = [
                [sites[i], sites[j], *[chemical[i], chemical[j]] * alloy, *step, *own]
                for (i, j), step, own in zip(*model.bonds, values, strict=True)
            ]
    if len(files) > 3:
        warn(_SIGNS)
    keys = {"jfile": "exchange", "dmfile": "dm", "pdfile": "pd", "kfile": "anisotropy"}
    counts = np.where(model.bonds.cells.any(axis=0), np.maximum(12, 4 * np.abs(model.bonds.cells).max()), 1)
    main = [
        "simid yuragi",
        f"ncell {columns(counts)}",
        "BC P P P",
        "cell " + "\n     ".join(map(columns, model.structure.cell)),
    ]
    main += [
        "alat 1e-10",
        "Sym 0",
        "posfiletype D",
        "maptype 2",
        f"do_ralloy {alloy}",
        f"hfield {columns(model.field)}",
    ]
    main += [f"{keys.get(name, name)} ./{name}" for name in files]
    main += ["Initmag 1", "mode M", "temp 100", "mcnstep 10000", "do_avrg Y", "do_cumu Y"]
    texts = {"inpsd.dat": main} | {name: [columns(row) for row in rows] for name, rows in files.items()}
    return {name: "\n".join(lines) + "\n" for name, lines in texts.items()}
