"""From a file of energies against volumes to their equation of state."""

from pathlib import Path

from yuragi._types import PathName
from yuragi.errors import located, warn
from yuragi.first_principles import EnergyCurve
from yuragi.formats.energy_volume import read_energy_volume
from yuragi.units import BOHR, GPA, HARTREE, RYDBERG

# In GPa. Most solids are stiffer, but they seem this soft if their Ry, Hartree or bohr³ are taken as eV or Å³.
_SUSPICIOUSLY_SOFT = 30.0


def fit_energy_volume_file(
    path: PathName, form: str = "birch-murnaghan", *, volume_unit: str | None = None, energy_unit: str | None = None
) -> EnergyCurve:
    """The points of a table in eV and Å³, with their fit. It warns if a unit was assumed and looks wrong.

    path: a table of volumes and energies, or one whose header names them among other columns.
    form: "birch-murnaghan" or "murnaghan".
    volume_unit, energy_unit: for a file that does not tell them, like "bohr^3" and "Ry".
    """
    table = read_energy_volume(Path(path), volume_unit, energy_unit)
    with located(path):
        curve = EnergyCurve.fitted(table.volumes, table.energies, form, table.per)
    modulus = curve.fit.modulus / GPA
    if table.has_assumed_unit and modulus < _SUSPICIOUSLY_SOFT:
        warn(
            f"{path}: a unit was assumed, and gives a bulk modulus of only {modulus:.3g} GPa. Energies in Ry would "
            f"make it {RYDBERG:.3g} times that, in Hartree {HARTREE:.3g}, and volumes in bohr³ {BOHR**-3:.3g}. "
            "Give `energy_unit` and `volume_unit`."
        )
    return curve
