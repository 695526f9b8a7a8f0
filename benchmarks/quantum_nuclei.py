"""The NaCl chain with both nuclei quantum in the full basis, beside PySCF's own KRHF with point nuclei."""

from pathlib import Path

from measuring import isolated, peak_megabytes, table, timed

import yuragi
from yuragi import api, examples

JOB = Path(examples.__file__).with_name("nacl-chain.toml")


def measured(whose: str) -> tuple[float, float, float]:
    from pyscf.pbc import scf

    system = api.prepare(JOB)[0].problem.system
    if whose == "ours":
        return *timed(lambda: yuragi.run(JOB).summary["point_energy_Ha"]), peak_megabytes()
    return *timed(scf.KRHF(system.electrons(), system.wave_vectors).density_fit().kernel), peak_megabytes()


def quantum_nuclei() -> None:
    theirs, ours = isolated(measured, "theirs"), isolated(measured, "ours")
    rows = {"PySCF, point nuclei": theirs, "yuragi, which solves those first": ours}
    table(
        ("NaCl chain, 6-31G*, 11s11p11d, 4 k", "s", "over PySCF's", "energy of point nuclei, Ha", "peak MB"),
        *((name, s, s / theirs[0], f"{energy:.7f}", f"{peak:.0f}") for name, (s, energy, peak) in rows.items()),
    )
