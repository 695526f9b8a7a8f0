"""Hubbard U by linear response: U = (χ₀⁻¹ − χ⁻¹)_II, with χ_IJ = dn_I/dα_J before and after screening.

α_J is added to the level of the open shell on site J, and n_I is the occupation of that on site I.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, suggest, warn
from yuragi.first_principles.engine import Engine, Run, open_shell, three_counts
from yuragi.first_principles.espresso import Espresso, Keys, patiently, require_espresso
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.first_principles.runs import OUTPUT, require_program
from yuragi.first_principles.stars import spin_parities
from yuragi.models.structure import Structure
from yuragi.models.supercell import site_images
from yuragi.numerics.limits import Cost
from yuragi.steps import HERE, Scheduler

PURPOSE = "U, since it shifts no level"  # for which Elk is refused

_METHODS = "shifts", "hp"
_USUAL_Q_MESH = 2, 2, 2
_LINEAR = 0.05  # the part of the response that is even in α may be this much of the odd part
_FORMS_AGREE = 0.3  # eV, between U with and without the neutralising row


class LinearResponse(NamedTuple):
    """The response of the occupations to shifts of the levels."""

    sites: list[int]  # those with a Hubbard shell
    bare: Array  # χ₀, (site, site), 1/eV
    screened: Array  # χ

    def U(self, neutralised: bool = False) -> Array:
        """Of each site, in eV.

        neutralised: add a row and a column that make every sum vanish. The matrices are then singular.
        """
        count = len(self.sites)
        extend = np.vstack([np.eye(count), -np.ones(count)]) if neutralised else np.eye(count)
        bare, screened = (np.linalg.pinv(extend @ chi @ extend.T, 1e-10) for chi in (self.bare, self.screened))
        return np.diag(bare - screened)[:count]


@dataclass(frozen=True, eq=False)
class HubbardU:
    """What `solve_hubbard_u` gives. A U belongs to its projector, and to no other."""

    U: dict[str, float]  # eV, by the label of the site
    projector: str
    neutralised: dict[str, float] | None = None  # from shifts: U with the neutralising row, which a large cell equals
    response: LinearResponse | None = None  # from shifts


def solve_hubbard_u(
    engine: Engine,
    structure: Structure,
    *,
    method: str = "shifts",
    shift: float = 0.1,
    q_mesh: Sequence[int] | None = None,
    scheduler: Scheduler = HERE,
) -> HubbardU:
    """U on each site of the elements in `engine.hubbard`, with a warning if the cell may be too small.

    engine: the response is taken about its U, which may be zero: `Espresso.of(structure, hubbard={"Ni": 0})`.
    method: "shifts" moves each level up and down; "hp" is perturbation theory in hp.x.
    shift: for "shifts", in eV.
    q_mesh: for "hp", where it stands for a supercell; by default 2 × 2 × 2.
    scheduler: spreads and keeps the shifts.
    """
    require_method(method, q_mesh)
    engine = require_espresso(engine, PURPOSE)
    if not _hubbard_sites(engine, structure):
        raise InputError('hubbard: no site has a U. Give the engine one for each element, like {"Ni": 0}.')
    for element in engine.hubbard:
        open_shell(element)
    hubbard_cost(engine, structure, method, q_mesh).require()

    if method == "hp":
        counts = three_counts(q_mesh or _USUAL_Q_MESH)
        by_site = perturbation_theory(engine, structure, counts)
        warn(f"U is that of a {' × '.join(map(str, counts))} supercell. Sweep `q_mesh` until it settles.")
        return HubbardU({structure.labels[site]: U for site, U in by_site.items()}, engine.projector)

    response = linear_response(engine, structure, shift, scheduler=scheduler)
    plain = response.U()
    neutralised = response.U(neutralised=True)
    if np.abs(plain - neutralised).max() > _FORMS_AGREE:
        warn("The two forms of U differ, so the cell is too small: each shifted site feels its images. Enlarge it.")
    labels = [structure.labels[site] for site in response.sites]
    return HubbardU(
        U=dict(zip(labels, plain.tolist(), strict=True)),
        projector=engine.projector,
        neutralised=dict(zip(labels, neutralised.tolist(), strict=True)),
        response=response,
    )


def require_method(method: str, q_mesh: Sequence[int] | None) -> None:
    """Refuse an unknown method, and a q mesh that it would not use."""
    if method not in _METHODS:
        raise InputError(f"method: `{method}` is not known. {suggest(method, _METHODS)}")
    if method == "shifts" and max(q_mesh or [1]) > 1:
        raise InputError('q_mesh: shifts see only the cell. Set method = "hp", or give structure.supercell.')


def hubbard_cost(engine: Engine, structure: Structure, method: str, q_mesh: Sequence[int] | None) -> Cost:
    """Each element is perturbed in two directions; or at each q, which costs about three ground states."""
    runs_per_element = 2 if method == "shifts" else 3 * int(np.prod(q_mesh or _USUAL_Q_MESH))
    return engine.cost(structure, 1 + runs_per_element * len(engine.hubbard))


def linear_response(
    engine: Espresso, structure: Structure, alpha: float = 0.1, *, scheduler: Scheduler = HERE
) -> LinearResponse:
    """χ₀ and χ among the sites of the elements in `engine.hubbard`, about their U, by central differences.

    alpha: the shift, in eV. One that closes a small gap is not linear, and is halved up to twice.
    scheduler: spreads and keeps the shifts. Symmetry spares those of a shifted site's images.
    """
    engine = replace(require_espresso(engine, PURPOSE), through_gamma=True)
    sites = _hubbard_sites(engine, structure)
    keeps_pattern = spin_parities(structure, engine.spins) != 0
    images = np.searchsorted(sites, site_images(structure)[keeps_pattern][:, sites])  # (operation, site), in `sites`
    distinct = np.unique(images.min(axis=0))
    for size in alpha, alpha / 2, alpha / 4:
        slopes = _slopes(engine, structure, [sites[J] for J in distinct], size, scheduler)
        if slopes is None:
            continue
        chi = np.zeros((2, len(sites), len(sites)))  # bare and screened
        for J, column in zip(distinct, slopes, strict=True):
            for image in images:
                chi[:, image, image[J]] = column
        return LinearResponse(sites, bare=chi[0], screened=chi[1])
    raise ConvergenceError(
        f"the occupations do not follow a shift of {size:g} eV linearly. Use a finer mesh, or more smearing."
    )


def _slopes(
    engine: Espresso, structure: Structure, shifted_sites: list[int], size: float, scheduler: Scheduler
) -> Array | None:
    """dn_I/dα_J, (J, bare or screened, I); None if the occupations are not linear in a shift of this size."""
    calls = [partial(_shifted, engine, structure, site, alpha) for site in shifted_sites for alpha in (size, -size)]
    totals = np.array(scheduler.values("Shifts", calls))  # (J and sign, stage, I), with the stages of `occupations`
    unperturbed = totals[::2, :1]
    raised = totals[::2, 1:]
    lowered = totals[1::2, 1:]
    odd = raised - lowered
    even = raised + lowered - 2 * unperturbed
    is_linear = np.abs(even).max(axis=2) < _LINEAR * np.abs(odd).max(axis=2)
    return odd / (2 * size) if is_linear.all() else None


def _shifted(engine: Espresso, structure: Structure, site: int, alpha: float) -> Array:
    """The `occupations` with `alpha` times that of one site added to the energy."""
    ground, system = _unperturbed(engine, structure, site)
    # χ₀ is read after the first diagonalisation, which must therefore be tight already.
    electrons = {"conv_thr": 1e-9, "startingwfc": "file", "diago_thr_init": 1e-11}
    output = _continued(engine, ground, electrons, system, (site, alpha)).folder / OUTPUT
    return occupations(output.read_text(errors="replace"), len(_hubbard_sites(engine, structure)))


def occupations(text: str, count: int) -> Array:
    """Of the `count` sites in an output of pw.x, (stage, site): unperturbed, after the first step, and at the end."""
    totals = re.findall(r"(?i)Tr\[ns\([^)]*\)\].*?(-?\d+\.\d+)\s*$", text, re.MULTILINE)
    if len(totals) < 3 * count:
        raise ConvergenceError("pw.x did not print the occupations of the first and the last step.")
    return np.array([totals[:count], totals[count : 2 * count], totals[-count:]], float)


def _hubbard_sites(engine: Espresso, structure: Structure) -> list[int]:
    return [site for site, element in enumerate(structure.species) if element in engine.hubbard]


def _unperturbed(engine: Espresso, structure: Structure, site: int | None) -> tuple[Run, Keys]:
    """A tight ground state, and the keys of its occupations. A `site` gets a species of its own.

    An insulator's occupations are fixed. With smearing, hp.x would divide by the vanishing density of states, and a
    shift would spill charge over a small gap.
    """
    first = engine.ground_state(structure)
    system = _fixed_occupations(first) if first.gap > 0 else {}
    no_shift = None if site is None else (site, 0)
    return _continued(engine, first, {"conv_thr": 1e-12}, system, no_shift), system


def _fixed_occupations(insulator: Run) -> Keys:
    """The keys of &system that keep the filled bands of each spin filled."""
    spin_count, k_count, band_count = insulator.bands.shape
    system: Keys = {"occupations": "fixed", "smearing": None, "degauss": None, "nbnd": band_count}
    if spin_count == 2:
        lowest_empty = np.sort(insulator.bands.ravel())[round(insulator.electrons) * k_count]
        up, down = (insulator.bands[:, 0] < lowest_empty).sum(axis=1).tolist()
        system["tot_magnetization"] = up - down
    return system


def _continued(engine: Espresso, start: Run, electrons: Keys, system: Keys, shift: tuple[int, float] | None) -> Run:
    """A self-consistent run from the potential of `start`."""
    crystal = start.structure

    def text(mixing: Keys) -> str:
        keys = electrons | {"startingpot": "file"} | mixing
        return engine.input(crystal, {"calculation": "scf"}, keys, system, shift) + engine.points(crystal)

    is_perturbed = shift is not None and shift[1] != 0  # and so nothing starts from its wave functions
    return patiently(engine, crystal, text, start, keeps_waves=not is_perturbed)


def perturbation_theory(engine: Espresso, structure: Structure, q_mesh: Sequence[int] = (1, 1, 1)) -> dict[int, float]:
    """U in eV by the number of the site, from hp.x. There is no neutralising row.

    q_mesh: stands for a supercell.
    """
    require_espresso(engine, PURPOSE)
    require_program("hp.x")
    sites = _hubbard_sites(engine, structure)
    order = sites + [site for site in range(len(structure.labels)) if site not in sites]  # hp.x wants them first
    labels = tuple(structure.labels[site] for site in order)
    elements = tuple(structure.species[site] for site in order)
    crystal = Structure(structure.cell, structure.positions[order], labels, elements)
    engine = replace(engine, spins=None if engine.spins is None else engine.spins[order], through_gamma=True)

    ground, _ = _unperturbed(engine, crystal, None)
    keys = NAMES | {f"nq{axis}": count for axis, count in enumerate(q_mesh, 1)} | {"conv_thr_chi": 1e-5}
    folder = engine.follow(ground, "hp.x", {"input": namelist("inputhp", keys)})
    return dict(zip(sites, read_parameters(folder / "crystal.Hubbard_parameters.dat", len(sites)), strict=True))


def read_parameters(path: Path, count: int) -> list[float]:
    """The first `count` values of U in eV, which are the last column of hp.x's first table."""
    table = path.read_text(errors="replace").partition("Hubbard U (eV)")[2] if path.exists() else ""
    values = re.findall(r"(?m)^\s*\d+\s+\d+\s+[A-Za-z].*\s(-?\d+\.\d+)\s*$", table)
    if len(values) < count:
        raise ConvergenceError(f"hp.x wrote no table of U. Its files are in {path.parent}.")
    return [float(value) for value in values[:count]]
