"""A spin model as UppASD's input files."""

import numpy as np

from yuragi.errors import InputError
from yuragi.formats.spin_bonds import columns, dm_vectors, moments_to_write, uniaxial_part
from yuragi.models.spins import Spin, SpinModel
from yuragi.units import ENERGY

_MRY = ENERGY["mRy"]
_KEYWORDS = {"jfile": "exchange", "dmfile": "dm", "pdfile": "pd", "kfile": "anisotropy"}
_RUN = ["Initmag 1", "mode M", "temp 100", "mcnstep 10000", "do_avrg Y", "do_cumu Y"]


def uppasd_texts(model: SpinModel) -> dict[str, str]:
    """The text of each file, by its name. Every site is a type of its own, and every bond is listed."""
    if model.kind == "ising":
        raise InputError("Ising spins cannot be written for UppASD.")
    model = model.wrapped(margin=1e-5)  # UppASD's own, or it would count the cells of the bonds from other places
    is_alloy = model.is_random
    sites = (np.unique(model.sites, return_inverse=True)[1] + 1).tolist()
    chemicals = [sites[: i + 1].count(site) for i, site in enumerate(sites)]
    tables: dict[str, list[list[float]]] = {"posfile": [], "momfile": []}
    for site, chemical, spin, moment in zip(sites, chemicals, model.spins, moments_to_write(model), strict=True):
        position = model.structure.positions[spin.site]
        tables["posfile"].append([site, site, *[chemical, spin.fraction] * is_alloy, *position])
        tables["momfile"].append([site, chemical, moment, 0, 0, 1])
        if model.has_single_ion:
            tables.setdefault("kfile", []).append([site, *[chemical] * is_alloy, *_anisotropy_row(spin)])

    tensors = model.tensors / (2 * _MRY)
    terms = {
        "jfile": model.exchange[:, None] / (2 * _MRY),
        "dmfile": dm_vectors(tensors),
        "pdfile": (tensors + tensors.swapaxes(1, 2)).reshape(-1, 9) / 2,
    }
    for name, values in terms.items():
        if values.any() or name == "jfile":
            tables[name] = [
                [sites[i], sites[j], *[chemicals[i], chemicals[j]] * is_alloy, *cell, *row]
                for (i, j), cell, row in zip(*model.bonds, values, strict=True)
            ]

    counts = np.where(model.bonds.cells.any(axis=0), np.maximum(12, 4 * np.abs(model.bonds.cells).max()), 1)
    main = [
        "simid yuragi",
        f"ncell {columns(counts)}",
        "BC P P P",
        "cell " + "\n     ".join(map(columns, model.structure.cell)),
        "alat 1e-10",
        "Sym 0",
        "posfiletype D",
        "maptype 2",
        f"do_ralloy {is_alloy:d}",
        f"hfield {columns(model.field)}",
        *(f"{_KEYWORDS.get(name, name)} ./{name}" for name in tables),
        *_RUN,
    ]
    texts = {"inpsd.dat": main} | {name: [columns(row) for row in rows] for name, rows in tables.items()}
    return {name: "\n".join(lines) + "\n" for name, lines in texts.items()}


def _anisotropy_row(spin: Spin) -> list[float]:
    """The kind, K1, K2, the axis and the ratio. UppASD's cubic constants have the opposite sign to ours."""
    k, axis = uniaxial_part(spin, "UppASD")
    if not any(spin.anisotropy.cubic):
        return [1, k / _MRY, 0, *axis, 0]
    if k:
        raise InputError(f"{spin.species} has both uniaxial and cubic anisotropy, which cannot be written for UppASD.")
    return [2, *np.divide(spin.anisotropy.cubic, -_MRY), *axis, 0]
