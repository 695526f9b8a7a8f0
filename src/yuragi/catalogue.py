"""The one table of tasks.

A task's keys are in `tasks/FAMILY/NAME.py` and its page is in `report/FAMILY/NAME.py`.

**Raise a task's revision whenever its answers change**, also through a reader or a model that it shares with others.
What was stored under another revision still opens, but it is solved again when a job asks for it.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Task(NamedTuple):
    family: str
    title: str  # of its page
    revision: int


TASKS = {
    "anisotropy": Task("magnetism", "Anisotropy", revision=1),
    "bands": Task("electrons", "Bands", revision=1),
    "cdw": Task("cdw", "Charge-density wave", revision=1),
    "cdw-fluctuations": Task("cdw", "Fluctuations of a density wave", revision=1),
    "discommensuration": Task("cdw", "Discommensuration", revision=1),
    "electron-gas": Task("electrons", "Electron gas", revision=1),
    "equation-of-state": Task("atoms", "Equation of state", revision=1),
    "exchange": Task("magnetism", "Exchange", revision=1),
    "fit-bands": Task("cdw", "Slater-Koster fit", revision=1),
    "force-theorem": Task("magnetism", "Force theorem", revision=1),
    "ground-state": Task("atoms", "Ground state", revision=1),
    "hubbard-u": Task("atoms", "Hubbard U", revision=1),
    "intercalation": Task("magnetism", "Intercalation", revision=1),
    "landau": Task("cdw", "Landau theory", revision=1),
    "madelung": Task("electrons", "Madelung potentials", revision=1),
    "magnetic-order": Task("magnetism", "Magnetic order", revision=1),
    "phonon-superconductivity": Task("superconductivity", "Phonon superconductivity", revision=1),
    "quantum-nuclei": Task("atoms", "Quantum nuclei", revision=1),
    "spin-waves": Task("magnetism", "Spin waves", revision=1),
    "superconductivity": Task("superconductivity", "Superconductivity", revision=1),
}


def module_name(package: str, task: str) -> str:
    """Like "yuragi.report.magnetism.spin_waves", for the package "report"."""
    return f"yuragi.{package}.{TASKS[task].family}.{task.replace('-', '_')}"


def revisions_of(*tasks: str) -> dict[str, int]:
    """Today's revisions of these tasks; of all, if none is named."""
    return {task: TASKS[task].revision for task in tasks or TASKS}


def are_current(revisions: Mapping[str, int]) -> bool:
    """Whether a result with these revisions is what this version would give. Format 1 has none, so it never is."""
    return bool(revisions) and all(
        task in TASKS and TASKS[task].revision == revision for task, revision in revisions.items()
    )
