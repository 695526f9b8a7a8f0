"""From the structure of HgBa2CuO4 to its two-orbital model on 8 × 8 × 2, by our overlaps and by the stock programs."""

import resource
import tempfile
from pathlib import Path

from measuring import isolated, peak_megabytes, table

from yuragi import examples
from yuragi.first_principles import Espresso, wannierise
from yuragi.formats import read_structure, read_wannier90
from yuragi.models.changes import BandShape
from yuragi.units import RYDBERG

ORBITALS = ["Cu:dx2-y2", "Cu:dz2"]


def cpu_seconds(who: int) -> float:
    return sum(resource.getrusage(who)[:2])


def measured(stock: bool) -> tuple[float, float, float, str]:
    """Our CPU seconds, the engines', the peak of any one process in MB, and the model."""
    crystal = read_structure(Path(examples.__file__).with_name("crystals") / "hg1201.cif")
    with tempfile.TemporaryDirectory() as cache:
        engine = Espresso.of(crystal, cutoff=40 * RYDBERG, mesh=[8, 8, 2], cache=Path(cache))
        windows = {"outer": (-4.5, 2.5), "frozen": (-0.55, 0.1)}
        made = wannierise(engine, crystal, ORBITALS, mesh=[8, 8, 2], stock=stock, **windows)
        shape = BandShape.of(read_wannier90(made.seedname, orbitals=ORBITALS, structure=crystal))
    peak = max(peak_megabytes(), 1.024e-3 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    model = ", ".join(f"{energy:.4f}" for energy in (*shape.hoppings, shape.delta_E))
    return cpu_seconds(resource.RUSAGE_SELF), cpu_seconds(resource.RUSAGE_CHILDREN), peak, model


def engines() -> None:
    rows = {"stock programs": isolated(measured, True), "our overlaps": isolated(measured, False)}
    whole = sum(rows["stock programs"][:2])
    table(
        ("CPU seconds", "engines", "ours", "ours over the engines'", "all over stock", "peak MB", "t1, t2, t3, ΔE"),
        *(
            (name, theirs, ours, f"{ours / theirs:.1%}", (ours + theirs) / whole, f"{peak:.0f}", model)
            for name, (ours, theirs, peak, model) in rows.items()
        ),
    )
