"""A spin model as UppASD's input files. Their columns are shown in the modules that read them."""

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.spin_bonds import box_counts, columns, dm_vectors, moments_to_write, uniaxial_part
from yuragi.formats.uppasd_anisotropy import CUBIC, UNIAXIAL
from yuragi.formats.uppasd_sites import WRAPPING_MARGIN
from yuragi.models.spins import Spin, SpinModel
from yuragi.units import ENERGY

_MRY = ENERGY["mRy"]
_KEYWORDS = {  # that name each file
    "posfile": "posfile",
    "momfile": "momfile",
    "kfile": "anisotropy",
    "jfile": "exchange",
    "dmfile": "dm",
    "pdfile": "pd",
}
# A short Monte Carlo run from a random start, so that the files run as they are.
_RUN = ["Initmag 1", "mode M", "temp 100", "mcnstep 10000", "do_avrg Y", "do_cumu Y"]

_Table = list[list[float]]


def uppasd_texts(model: SpinModel) -> dict[str, str]:
    """The text of each file, by its name. Every site is a type of its own, and every bond is listed."""
    if model.kind == "ising":
        raise InputError("Ising spins cannot be written for UppASD.")
    model = model.wrapped(margin=WRAPPING_MARGIN)  # or UppASD would count the cells of the bonds from other places
    # UppASD's numbers for each spin, from 1: that of its site, and its place among the spins on that site.
    _, site_indices = np.unique(model.sites, return_inverse=True)
    sites = (site_indices + 1).tolist()
    chemicals = [sites[: spin + 1].count(site) for spin, site in enumerate(sites)]

    tables = _site_tables(model, sites, chemicals) | _bond_tables(model, sites, chemicals)
    files = {"inpsd.dat": _inpsd_lines(model, list(tables))}
    for name, rows in tables.items():
        files[name] = [columns(row) for row in rows]
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}


def _site_tables(model: SpinModel, sites: list[int], chemicals: list[int]) -> dict[str, _Table]:
    """The posfile, the momfile and, if there is anisotropy, the kfile: each with one row for a spin."""
    posfile: _Table = []
    momfile: _Table = []
    kfile: _Table = []
    is_alloy = model.is_random
    for site, chemical, spin, moment in zip(sites, chemicals, model.spins, moments_to_write(model), strict=True):
        site_type = site
        position = model.structure.positions[spin.site]
        if is_alloy:
            posfile.append([site, site_type, chemical, spin.fraction, *position])
        else:
            posfile.append([site, site_type, *position])
        momfile.append([site, chemical, moment, 0, 0, 1])
        if model.has_single_ion:
            occupant = [site, chemical] if is_alloy else [site]
            kfile.append([*occupant, *_anisotropy_row(spin)])
    tables = {"posfile": posfile, "momfile": momfile}
    if kfile:
        tables["kfile"] = kfile
    return tables


def _bond_tables(model: SpinModel, sites: list[int], chemicals: list[int]) -> dict[str, _Table]:
    """The jfile and, unless they would be zero, the dmfile and the pdfile: each with one row for a bond."""
    is_alloy = model.is_random

    def rows_of(values: Array) -> _Table:
        """From the values of each bond, (n_bonds, width)."""
        rows = []
        for (i, j), cell, bond_values in zip(model.bonds.ends, model.bonds.cells, values, strict=True):
            ends = [sites[i], sites[j]]
            if is_alloy:
                ends += [chemicals[i], chemicals[j]]
            rows.append([*ends, *cell, *bond_values])
        return rows

    # UppASD counts each bond from both ends, so its couplings are half of ours.
    exchange = model.exchange / (2 * _MRY)
    tensors = model.tensors / (2 * _MRY)
    dm = dm_vectors(tensors)
    symmetric = (tensors + tensors.swapaxes(1, 2)) / 2
    tables = {"jfile": rows_of(exchange[:, None])}
    if dm.any():
        tables["dmfile"] = rows_of(dm)
    if symmetric.any():
        tables["pdfile"] = rows_of(symmetric.reshape(-1, 9))
    return tables


def _inpsd_lines(model: SpinModel, file_names: list[str]) -> list[str]:
    reaches = np.abs(model.bonds.cells).max(axis=0)  # (3,), in cells
    counts = np.where(reaches > 0, box_counts(reaches).max(), 1)  # one size for all directions that have bonds
    return [
        "simid yuragi",
        f"ncell {columns(counts)}",
        "BC P P P",
        "cell " + "\n     ".join(map(columns, model.structure.cell)),
        "alat 1e-10",  # the cell is in Å
        "Sym 0",  # no line is copied
        "posfiletype D",  # positions are fractional
        "maptype 2",  # a bond gives the cell of its second site
        f"do_ralloy {model.is_random:d}",
        f"hfield {columns(model.field)}",
        *(f"{_KEYWORDS[name]} ./{name}" for name in file_names),
        *_RUN,
    ]


def _anisotropy_row(spin: Spin) -> list[float]:
    """The kind, K1, K2, the axis and the ratio. UppASD's cubic constants have the opposite sign to ours."""
    k, axis = uniaxial_part(spin, "UppASD")
    if not any(spin.anisotropy.cubic):
        return [UNIAXIAL, k / _MRY, 0, *axis, 0]
    if k:
        raise InputError(f"{spin.species} has both uniaxial and cubic anisotropy, which cannot be written for UppASD.")
    return [CUBIC, *np.divide(spin.anisotropy.cubic, -_MRY), *axis, 0]
