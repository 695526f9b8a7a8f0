"""VAMPIRE's unit-cell and material files. It counts each bond once, as we do, in joules."""

import re
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import BondList, columns, moments_to_write, uniaxial_part
from yuragi.formats.text import Lines, number
from yuragi.models.spins import SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure, numbered
from yuragi.units import ENERGY, JOULE

_SOURCE = "VAMPIRE: H = −Σ J e_i·e_j, each bond once, unit spins, joules"
_WIDTHS = {"isotropic": 1, "vectorial": 3, "tensorial": 9, "0": 1, "1": 3, "2": 9}
_ENERGIES = {"": JOULE, "j": JOULE, "joules": JOULE, "zj": 1e-21 * JOULE, "ev": 1.0, "mev": 1e-3, "mryd": ENERGY["mRy"]}
_UNIAXIAL = ("uniaxial-anisotropy-constant", "second-order-uniaxial-anisotropy-constant")


class _Materials:
    """The lines `material[1]:key = values !unit`, if a material file lies beside the unit cell's."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.entries: dict[tuple[int, str], tuple[str, str, str]] = {}
        for count, line in enumerate(read_text(path).split("\n") if path else [], 1):
            if match := re.match(r"\s*material\[(\d+)\]\s*:\s*([^=#\s]+)\s*=?([^!#]*)!?([^#]*)", line):
                self.entries[int(match[1]) - 1, match[2].lower()] = (
                    match[3].strip(),
                    match[4].strip().lower(),
                    f"{path}:{count}",
                )
        for (material, key), (text, _, where) in self.entries.items():
            other = key.endswith("anisotropy-constant") and key not in _UNIAXIAL
            if (other or re.match("dmi-constant|alloy-fraction|neel-|biquadratic", key)) and self.values(
                material, key
            ).any():
                raise InputError(f"{where}: `{key}` is not supported. Remove it from a copy of the file.")
            if key == "uniaxial-anisotropy-direction" and text.startswith("random"):
                raise InputError(f"{where}: random axes are not supported. Give one direction.")

    def values(self, material: int, key: str, *default: float) -> Array:
        if (material, key) not in self.entries:
            return np.array(default)
        text, _, where = self.entries[material, key]
        return np.array([number(word, where) for word in re.split(r"\s*,\s*|\s+", text)])

    def energy(self, material: int, *keys: str) -> Array:
        """In eV, under whichever of these names it has; zero if none."""
        for key in keys:
            if entry := self.entries.get((material, key)):
                if entry[1] not in _ENERGIES:
                    raise InputError(f"{entry[2]}: the unit `{entry[1]}` is not supported. Give the value in joules.")
                return self.values(material, key) * _ENERGIES[entry[1]]
        return np.zeros(1)

    def spin(self, site: int, material: int) -> Spin:
        if self.path and all(own != material for own, _ in self.entries):
            raise InputError(f"{self.path}: material[{material + 1}] is missing. Use the files of one model.")
        name = self.entries.get((material, "material-name"), ("",))[0].strip('"') or f"material{material + 1}"
        anisotropy, moment = SingleIon(), None
        if k := self.energy(material, *_UNIAXIAL)[0]:
            axis = self.values(material, "uniaxial-anisotropy-direction", 0, 0, 1)
            if len(axis) != 3 or not axis.any():
                raise InputError(f"{self.path}: the anisotropy direction of material[{material + 1}] must be a vector.")
            anisotropy = anisotropy.plus_uniaxial(k, axis)
        if entry := self.entries.get((material, "atomic-spin-moment")):
            moment = float(self.values(material, "atomic-spin-moment")[0]) / (
                1 if entry[1] == "mub" else 9.2740100783e-24
            )
        present = float(self.values(material, "density", 1)[0]) * ((material, "non-magnetic") not in self.entries)
        return Spin(site, name, present, moment, None, anisotropy)


def _beside(path: Path, suffix: str) -> Path | None:
    """The file with this ending and the same stem, or else the only one with this ending."""
    found = sorted(own for own in path.parent.iterdir() if own.name.lower().removesuffix(".gz").endswith(suffix))
    same = [own for own in found if own.name.split(".")[0] == path.name.split(".")[0]]
    if len(same or found) > 1:
        raise InputError(f"{path}: several {suffix} files lie beside it. Give the right one the same name.")
    return next(iter(same or found), None)


def read_vampire(path: Path) -> SpinModel:
    """From the .ucf or the .mat file; the other is found beside it."""
    is_material = path.name.lower().removesuffix(".gz").endswith(".mat")
    cell_file = _beside(path, ".ucf") if is_material else path
    if cell_file is None:
        raise InputError(f"{path}: the couplings are in a .ucf file, and none lies beside this one. Give that file.")
    lines, materials = Lines(cell_file), _Materials(path if is_material else _beside(path, ".mat"))
    lines.numbers = [count for count in lines.numbers if not lines.all[count - 1].lstrip().startswith("#")] or [1]
    lines.all = [line.partition("#")[0] for line in lines.all]
    cell = lines.table(1, 3, "the size of the cell").T * lines.table(3, 3, "the shape of the cell")

    def count_of(what: str) -> tuple[int, list[str]]:
        first, *rest = lines.words(what) or [""]
        if not first.isdecimal():
            raise InputError(f"{lines.where(-1)}: expected {what}, but found `{first[:40]}`. Check the file.")
        return int(first), rest

    atoms = []
    for _ in range(count_of("the number of atoms")[0]):
        words = lines.words("the last atom")
        if len(words) < 4:
            raise InputError(f"{lines.where(-1)}: expected an atom's number and position. Correct the line.")
        atoms.append([number(word, lines.where(-1)) for word in [*words, "0"][1:5]])
    spins = [materials.spin(site, int(atom[3])) for site, atom in enumerate(atoms)]
    with located(cell_file):
        structure = Structure(cell, np.array([atom[:3] for atom in atoms]), numbered([spin.species for spin in spins]))
    count, kind = count_of("the number of bonds")
    name = "".join(kind[:1]).lower()
    if (width := _WIDTHS.get(name.removeprefix("normalised-"))) is None:
        raise InputError(f"{lines.where(-1)}: the type `{name}` is not known. Use isotropic, vectorial or tensorial.")
    if name.startswith("normalised") and not materials.path:
        raise InputError(f"{lines.where(-1)}: normalised couplings need the .mat file. Put it beside this one.")
    bonds = BondList(cell_file)
    for ahead, row in enumerate(lines.table(count, 6 + width, "the bonds")):
        where = lines.where(ahead - count)
        if any(end not in range(len(atoms)) for end in row[1:3]):
            raise InputError(f"{where}: atoms count from 0 to {len(atoms) - 1}. Correct the line.")
        (i, j), unit = row[1:3].astype(int), np.array([JOULE])
        if name.startswith("normalised"):
            keys = (f"exchange-matrix{form}[{int(atoms[j][3]) + 1}]" for form in ("", "-1st-nn"))
            unit = materials.energy(int(atoms[i][3]), *keys)
            if len(unit) not in (1, 3) or (width == 9 and np.ptp(unit)):
                raise InputError(
                    f"{materials.path}: exchange-matrix must be one value, or three for a bond that is no tensor."
                )
        tensor = row[6:].reshape(3, 3) * unit[0] if width == 9 else np.diag(row[6:] * unit * np.ones(3))
        J = tensor[0, 0] if np.ptp(np.diag(tensor)) == 0 else np.trace(tensor) / 3
        if spins[i].fraction and spins[j].fraction:
            bonds.add(i, j, row[3:6], J, tensor - J * np.eye(3), where)
    if lines.remaining and lines.peek()[:1] != ["0"]:
        raise InputError(
            f"{lines.where()}: more follows the {count} bonds. Correct their number; biquadratic exchange is not "
            "supported."
        )
    if cell_file.name == "vampire.UCF" and not name.isalpha():
        warn("If TB2J 0.3 wrote vampire.UCF, its couplings are half what they should be. Prefer its exchange.out.")
    return bonds.model(structure, spins, _SOURCE)


def vampire_texts(model: SpinModel) -> dict[str, str]:
    """By file name. Spins that are alike are one material."""
    if model.kind == "ising" or len(set(model.sites)) < model.size or any(any(s.anisotropy.cubic) for s in model.spins):
        raise InputError(
            "Ising spins, cubic anisotropy and two kinds of spin on one site cannot be written for VAMPIRE."
        )
    model = model.wrapped()
    traits = [spin[1:] for spin in model.spins]
    kinds, cell = list(dict.fromkeys(traits)), model.structure.cell
    lengths, tensors = np.linalg.norm(cell, axis=1), bool(model.tensors.any())
    unit = ["# Size of the cell in angstroms, then its shape", columns(lengths), *map(columns, cell / lengths[:, None])]
    unit += ["# Atoms: number, position, material", f"{model.size} {len(kinds)}"]
    unit += [
        columns([i, *model.structure.positions[s.site], kinds.index(s[1:]), 0, 0]) for i, s in enumerate(model.spins)
    ]
    unit += ["# Bonds: number, atoms, cell, joules", f"{len(model.exchange)} {'tensorial' if tensors else 'isotropic'}"]
    values = (model.matrices.reshape(-1, 9) if tensors else model.exchange[:, None]) / JOULE
    unit += [columns([b, *row, *own]) for b, (row, own) in enumerate(zip(model.bonds.rows, values, strict=True))]
    material, moments = [f"material:num-materials = {len(kinds)}"], moments_to_write(model)
    for count, i in enumerate(map(traits.index, kinds), 1):
        spin, (k, axis) = model.spins[i], uniaxial_part(model.spins[i], "VAMPIRE")
        keys = {
            "material-name": re.sub(r"[^A-Za-z0-9]", "_", spin.species),
            "atomic-spin-moment": f"{moments[i]:.12g} !muB",
        }
        keys |= {
            "unit-cell-category": str(count),
            "density": columns([spin.fraction]),
            _UNIAXIAL[0]: columns([-k / JOULE]),
        }
        keys["uniaxial-anisotropy-direction"] = columns(axis).replace(" ", ",")
        material += [f"material[{count}]:{key} = {value}" for key, value in keys.items()]
    if any(model.field):
        warn("The field is no part of VAMPIRE's model files. Set it in its input file.")
    return {"model.ucf": "\n".join(unit) + "\n", "model.mat": "\n".join(material) + "\n"}
