"""A stand-in for the program pw.x. It reads the real input, and writes an output whose numbers follow from formulas.

Energies are those of effective-medium theory. Occupations respond linearly, by `BARE` and `SCREENED`.
"""

import re

import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT
from scipy.optimize import minimize_scalar

from yuragi.first_principles import pw_files, runs
from yuragi.units import BOHR, HARTREE

BARE = np.array([[-0.3251, 0.17125], [0.17125, -0.3251]])
SCREENED = np.array([[-0.08795, 0.00935], [0.00935, -0.08795]])


class ModelPw:
    """Stands for `runs._execute`, and counts the runs that it ends."""

    def __init__(self):
        self.ended = 0
        self.killed_after = None

    def __call__(self, command, folder, name):
        if self.ended == self.killed_after:
            raise KeyboardInterrupt
        text = (folder / "input").read_text()
        atoms, kinds = _crystal(text)
        if "vc-relax" in text:
            _relax_axial_ratio(atoms)
        (folder / pw_files.SAVE).mkdir(parents=True, exist_ok=True)
        (folder / pw_files.SAVE / "data-file-schema.xml").write_text(_results(atoms))
        (folder / runs.OUTPUT).write_text(_occupations(text, kinds) + "JOB DONE\n")
        self.ended += 1
        return 0


def _crystal(text):
    """The atoms, and the number of each one's species."""
    cards = re.split(r"(?m)^(?:ATOMIC_|CELL_|K_POINTS).*\n", text)[1:4]
    species, cell, sites = (np.array([line.split() for line in card.splitlines()]) for card in cards)
    elements = [name.rstrip("0123456789") for name in sites[:, 0]]
    atoms = Atoms(elements, cell=cell.astype(float), scaled_positions=sites[:, 1:].astype(float), pbc=True)
    atoms.calc = EMT()
    return atoms, np.array([list(species[:, 0]).index(name) + 1 for name in sites[:, 0]])


def _relax_axial_ratio(atoms):
    cell = atoms.cell.array.copy()

    def energy(a):
        atoms.set_cell(cell * [a, a, a**-2], scale_atoms=True)
        return atoms.get_potential_energy()

    energy(minimize_scalar(energy, bounds=(0.97, 1.03), options={"xatol": 1e-5}).x)


def _results(atoms):
    def tag(name, *contents):
        return f"<{name}>{' '.join(map(str, np.ravel(contents).tolist()))}</{name}>"

    cell = tag("cell", *(tag("a", row) for row in atoms.cell.array / BOHR))
    positions = tag("atomic_positions", *(tag("atom", row) for row in atoms.positions / BOHR))
    levels = tag("ks_energies", tag("k_point", 0, 0, 0), tag("eigenvalues", -0.1, 0.1))
    parts = [
        f'<atomic_structure alat="1">{cell}{positions}</atomic_structure>',
        tag("total_energy", tag("etot", atoms.get_potential_energy() / HARTREE)),
        tag("band_structure", tag("lsda", "false"), tag("nelec", 1), tag("fermi_energy", 0), levels),
        tag("forces", atoms.get_forces() * BOHR / HARTREE),
        tag("stress", -atoms.get_stress(voigt=False) * BOHR**3 / HARTREE),
    ]
    return tag("espresso", tag("output", *parts))


def _occupations(text, kinds):
    """Of the first two sites, if one of them is shifted."""
    shift = re.search(r"Hubbard_alpha\((\d+)\) = (\S+)", text)
    if not shift:
        return ""
    alphas = float(shift[2]) * (kinds[:2] == int(shift[1]))
    totals = 9 + np.array([0 * alphas, BARE @ alphas, SCREENED @ alphas])
    return "".join(f"Tr[ns(na)] = {total:.8f}\n" for total in totals.ravel())
