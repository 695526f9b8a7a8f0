"""Force constants through phonopy, from its YAML file or from FORCE_CONSTANTS with a cell."""

import io
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.files import read_text
from yuragi.models.phonons import Phonons
from yuragi.models.structure import Structure, numbered
from yuragi.models.supercell import Supercell, match_sites


@contextmanager
def _phonopy_reading(path: Path) -> Iterator[None]:
    try:
        import phonopy  # noqa: F401
    except ImportError:
        raise InputError(f'{path}: this file needs phonopy. In the checkout, run: pip install ".[phonons]"') from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # phonopy fails in many ways
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path}: phonopy cannot use this file ({reason}). Check that it is whole, and fits the cell."
        ) from None


def read_phonopy_yaml(path: Path, cell: Array | None = None) -> Phonons:
    """It must hold force constants or forces. `cell`, in Å, takes the place of its primitive cell."""
    text = read_text(path)
    with _phonopy_reading(path):
        import yaml
        from phonopy.interface.phonopy_yaml import PhonopyYaml

        yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))  # refuses the tags by which YAML can run code
        stored: Any = PhonopyYaml()
        stored.read(io.StringIO(text))
        model = _phonopy(stored.unitcell, stored.supercell_matrix, stored.primitive_matrix, cell, stored.calculator)
        if stored.nac_params:
            warn(f"The Born charges of {path.name} are not used, so the phonons lack the LO-TO splitting.")
        if stored.force_constants is not None:
            return _converted(model, stored.force_constants, path)
        if not stored.dataset or "forces" not in (stored.dataset.get("first_atoms") or [stored.dataset])[0]:
            raise InputError(
                f"{path}: it holds neither forces nor force constants. Write it with `phonopy --save-params`."
            )
        model.dataset = stored.dataset
        model.produce_force_constants(calculate_full_force_constants=False)
        model.symmetrize_force_constants()
        return _converted(model, model.force_constants, path)


def read_force_constants(path: Path, unit: Structure, supercell: Supercell, cell: Array | None = None) -> Phonons:
    """Full or compact, in eV/Å². `unit` and `supercell` are what phonopy was given."""
    text = read_text(path)
    with _phonopy_reading(path), tempfile.TemporaryDirectory() as folder:
        from phonopy.file_IO import parse_FORCE_CONSTANTS
        from phonopy.structure.atoms import PhonopyAtoms

        (copy := Path(folder) / "FORCE_CONSTANTS").write_text(text)
        constants = parse_FORCE_CONSTANTS(copy)
        atoms = PhonopyAtoms(symbols=list(unit.species), cell=unit.cell, scaled_positions=unit.positions)
        return _converted(_phonopy(atoms, supercell.matrix.T, "auto", cell, None), constants, path)


def phonopy_yaml(phonons: Phonons, supercell: Supercell) -> str:
    """The text of a `phonopy_params.yaml`, with the force constants folded into the supercell."""
    from phonopy import Phonopy
    from phonopy.interface.phonopy_yaml import PhonopyYaml
    from phonopy.structure.atoms import PhonopyAtoms

    unit, n = phonons.structure, len(phonons.masses)
    atoms = PhonopyAtoms(
        symbols=list(unit.species), cell=unit.cell, scaled_positions=unit.positions, masses=phonons.masses
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a supercell with less symmetry than the cell
        model: Any = Phonopy(atoms, supercell.matrix.T, np.eye(3))
    sites, cells, _ = match_sites(unit.cell, model.supercell.positions @ np.linalg.inv(unit.cell), unit.positions)
    folded = np.zeros((supercell.size, n, 3, n, 3))
    np.add.at(folded, supercell.locate(phonons.cells)[0], phonons.constants.reshape(-1, n, 3, n, 3))
    apart = supercell.locate((cells - cells[:, None]).reshape(-1, 3))[0].reshape(len(sites), -1)
    stored: Any = PhonopyYaml(settings={"force_constants": True})
    stored.unitcell, stored.primitive, stored.supercell = model.unitcell, model.primitive, model.supercell
    stored.supercell_matrix, stored.primitive_matrix = model.supercell_matrix, np.eye(3)
    stored.force_constants = folded[apart, sites[:, None], :, sites]
    return f"{stored}\n"


def _units(calculator: str | None) -> tuple[float, float]:
    """A length in Å, and a force constant in eV/Å²."""
    from phonopy.physical_units import get_calculator_physical_units

    theirs, plain = get_calculator_physical_units(calculator), get_calculator_physical_units(None)
    return theirs.distance_to_A, (theirs.factor / plain.factor) ** 2


def _phonopy(unit: Any, supercell: Array, primitive: Any, cell: Array | None, calculator: str | None) -> Any:
    from phonopy import Phonopy

    def built(matrix: Any) -> Any:
        return Phonopy(unit, supercell, np.eye(3) if matrix is None else matrix, calculator=calculator)

    if cell is not None:
        whole = _units(calculator)[0] * unit.cell @ np.linalg.inv(cell)
        if np.abs(whole - np.rint(whole)).max() < 0.02 and round(np.linalg.det(whole)):
            return built(np.linalg.inv(np.rint(whole)).T)
    return built(primitive)


def _converted(model: Any, constants: Array, path: Path) -> Phonons:
    (length, stiffness), small, large = _units(model.calculator), model.primitive, model.supercell
    if constants.shape[1] != len(large) or len(constants) not in (len(small), len(large)):
        raise InputError(
            f"{path}: the force constants are for another cell: {constants.shape[1]} atoms, against {len(large)} in "
            "the supercell. Give the cell and the supercell that phonopy had."
        )
    rows = stiffness * (constants[small.p2s_map] if len(constants) == len(large) else constants)
    cell, points = length * small.cell, large.positions @ np.linalg.inv(small.cell)
    structure = Structure(cell, points[small.p2s_map], numbered(small.symbols), tuple(small.symbols))
    supercell = np.rint(large.cell @ np.linalg.inv(small.cell))
    return Phonons.from_supercell(structure, np.array(small.masses), supercell, points, rows)
