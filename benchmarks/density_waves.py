"""Monolayer TaS2 beside the elphmod package, which also writes the model's files. Times include reading them."""

import importlib
import os
import statistics
import tempfile
from typing import Any

import numpy as np
from measuring import ROUNDS, isolated, peak_megabytes, spread, table, timed

import yuragi
import yuragi.api

TEMPERATURE = 0.02  # eV
LINE = np.outer(np.arange(1, 37) / 72, [1, 0, 0])


def _their_model(stem: str, ifc: str = "_bare.ifc") -> Any:
    import elphmod

    elphmod.misc.verbosity = 0
    electrons, phonons = elphmod.el.Model(stem, rydberg=True), elphmod.ph.Model(stem + ifc, divide_mass=False)
    return elphmod.elph.Model(stem + ".epmatwp", stem + ".wigner", electrons, phonons, divide_mass=False)


def write_files(stem: str) -> None:
    import elphmod
    import elphmod.models.tas2

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    elphmod.models.tas2.create(stem)
    model = _their_model(stem, ".ifc")
    bare = elphmod.md.Driver(model, 0.02, "mv", 1.0, nk=(12, 12), nq=(2, 2)).C0
    elphmod.ph.q2r(model.ph, nq=(2, 2), D_full=bare, divide_mass=False, flfrc=stem + "_bare.ifc")


def their_phonons(stem: str, q: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Phonon energies in meV, and χ in eV/Å²."""
    import elphmod

    model, kT = _their_model(stem), TEMPERATURE / elphmod.misc.Ry
    q = 2 * np.pi * q[:, :2]
    energies, states = elphmod.dispersion.dispersion_full_nosym(model.el.H, count, vectors=True)
    energies -= elphmod.occupations.find_Fermi_level(1.0, energies, kT, "fd")
    chi = elphmod.diagrams.phonon_self_energy(q, energies, g=model.sample(q, U=states), kT=kT, occupations="fd")
    roots = np.sqrt(np.repeat(model.ph.M, 3))
    squares = np.linalg.eigvalsh((elphmod.dispersion.sample(model.ph.D, q) + chi) / np.outer(roots, roots))
    return 1e3 * elphmod.misc.Ry * elphmod.ph.sgnsqrt(squares), chi * elphmod.misc.Ry / elphmod.misc.a0**2


def their_relaxation(stem: str, seed: int) -> float:
    import elphmod
    from scipy.optimize import minimize

    driver = elphmod.md.Driver(
        _their_model(stem).supercell(3, 3), TEMPERATURE / elphmod.misc.Ry, "fd", 9.0, nk=(12, 12), unscreen=False
    )
    driver.F0 = -driver.jacobian(show=False)
    zero = driver.free_energy(show=False)
    options = {"gtol": 1e-4 * elphmod.misc.a0 / elphmod.misc.Ry}
    found = minimize(
        driver.free_energy, start(seed) / elphmod.misc.a0, (False,), "BFGS", driver.jacobian, options=options
    )
    return 1e3 * elphmod.misc.Ry * (found.fun - zero) / 9


def start(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(0, 0.01, 81)


def job(stem: str, **keys: Any) -> dict[str, Any]:
    coupling = {"epmatwp": stem + ".epmatwp", "wigner": stem + ".wigner"}
    phonons = {"force_constants": stem + "_bare.ifc", "bare": True, "coupling": coupling}
    return {
        "task": "cdw",
        "temperature": f"{TEMPERATURE} eV",
        "model": {"wannier90": stem, "electrons": 1},
        "phonons": phonons,
    } | keys


def our_dynamics(stem: str, count: int) -> Any:
    from yuragi.models import Mesh

    crystal = yuragi.api.prepare(job(stem, mesh=[count, count]))[0].problem.crystal
    return crystal.dynamics(Mesh((count, count)))


def our_relaxation(stem: str, seed: int) -> float:
    from yuragi.cdw import Distortion
    from yuragi.cdw.ordered import Relaxer
    from yuragi.models import Supercell

    distortion = Distortion(our_dynamics(stem, 36), Supercell([3, 3, 1]), TEMPERATURE)
    return 1e3 * Relaxer(distortion)(start(seed).reshape(distortion.shape)).energy


def measured(case: str, stem: str) -> tuple[float, Any, float]:
    from yuragi.cdw import chi_everywhere

    if case.startswith("our"):  # the compiled code is warm here as in every benchmark; one small job does without it
        importlib.import_module("yuragi.response.kernels")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    two = np.array([[1 / 3, 0, 0], [0.5, 0, 0]])
    work = {
        "our line": lambda: yuragi.run(job(stem, mesh=[72, 72], q=LINE, mesh_check=False)).summary["phonons_meV"],
        "their line": lambda: their_phonons(stem, LINE, 72)[0],
        "our zone": lambda: np.linalg.eigvalsh(
            chi_everywhere(our_dynamics(stem, 144).response, TEMPERATURE)[[48 * 144, 72 * 144]]
        ),
        "their zone": lambda: np.linalg.eigvalsh(their_phonons(stem, two, 144)[1]),
        "our cell": lambda: min(our_relaxation(stem, seed) for seed in range(3)),
        "their cell": lambda: min(their_relaxation(stem, seed) for seed in range(3)),
    }[case]
    return *timed(work, 3), peak_megabytes()


def density_waves() -> None:
    names = {
        "line": "phonons on 36 q, 72 × 72 k (meV)",
        "zone": "χ on 144 × 144: ours at all q, theirs at two (eV/Å²)",
        "cell": "three relaxations of the 3 × 3 cell, 12 × 12 k (meV)",
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_files, stem := f"{folder}/TaS2")
        for case, name in names.items():
            rounds = []
            for _ in range(ROUNDS if case == "line" else 1):  # the others last long enough to average
                ours, theirs = (isolated(measured, f"{whose} {case}", stem) for whose in ("our", "their"))
                rounds.append((ours[0], theirs[0]))
            seconds = map(statistics.median, zip(*rounds, strict=True))
            ratio = spread([second / first for first, second in rounds])
            difference = np.abs(np.subtract(ours[1], theirs[1])).max()
            rows.append((name, *seconds, ratio, f"{ours[2]:.0f}, {theirs[2]:.0f}", f"{difference:.0e}"))
    table(("TaS2", "yuragi, s", "elphmod, s", "ratio", "peak MB of each", "results differ by"), *rows)
