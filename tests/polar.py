"""Small made-up crystals, polar or not, and their files as Quantum ESPRESSO and phonopy write them."""

from dataclasses import replace

import numpy as np

from yuragi.models import Mesh, Structure
from yuragi.models.dipoles import Dipoles
from yuragi.models.phonons import Spring, from_springs
from yuragi.units import AMU, BOHR, ENERGY

UNIT = ENERGY["Ry"] / BOHR**2
Q = np.array([[0.31, 0.12, 0.23], [0.02, -0.01, 0.015], [-0.4, 0.27, 0.45]])


def skew_structure(cell=None):
    cell = 3.4 * np.eye(3) + np.random.default_rng(1).normal(0, 0.2, (3, 3)) if cell is None else cell
    return Structure(cell, [[0, 0, 0], [0.42, 0.55, 0.31]], ["Na", "Cl"])


def springs_of(structure):
    pairs = [tuple(structure.species[i] for i in ends) for ends in ((0, -1), (0, 0))]
    return from_springs(
        structure, [Spring(pairs[0], 3.0, 0.6, 1), Spring(pairs[0], 1.2, 0.3, 2), Spring(pairs[1], 0.7, 0.1, 1)]
    )


def polar_crystal(structure=None, split=1.2, summed=(True, True, True)):
    """With no symmetry in its charges, so that no transposed index can hide."""
    structure, rng = structure or skew_structure(), np.random.default_rng(2)
    charge, strain = np.eye(3) + rng.normal(0, 0.25, (3, 3)), rng.normal(0, 0.3, (3, 3))
    dielectric = 3 * np.eye(3) + strain + strain.T
    dipoles = Dipoles(structure.cell, structure.positions, np.array([charge, -charge]), dielectric, split, summed)
    return replace(springs_of(structure), dipoles=dipoles)


def rows(table, form="{:.12f}"):
    return "".join("  " + " ".join(form.format(x) for x in row) + "\n" for row in np.atleast_2d(table))


def espresso_header(phonons, alat, ibrav=0, celldm=(0, 0, 0, 0, 0), caption=""):
    structure, n = phonons.structure, len(phonons.masses)
    text = f"{n:3d}{n:5d}{ibrav:3d}" + "".join(f"{x:11.7f}" for x in (alat, *celldm)) + "\n"
    if ibrav == 0:
        text += caption + rows(structure.cell / BOHR / alat)
    for number, (name, mass) in enumerate(zip(structure.species, phonons.masses, strict=True), 1):
        text += f"  {number}  '{name:3s}'  {mass * AMU / 2}\n"
    return text + "".join(f"  {i}  {i}{rows(x / BOHR / alat)}" for i, x in enumerate(structure.xyz, 1))


def write_dyn_files(phonons, folder, shape, alat=6.5, **lattice):
    """One file for each wave vector, and the list of them. Returns the latter."""
    mesh, n = Mesh(shape), len(phonons.masses)
    centred = mesh.points - np.rint(mesh.points)
    waves = centred @ np.linalg.inv(phonons.structure.cell / BOHR / alat).T
    for number, (q, matrix) in enumerate(zip(waves, phonons.at(centred).reshape(-1, n, 3, n, 3) / UNIT, strict=True)):
        text = "Dynamical matrix file\n\n" + espresso_header(phonons, alat, caption="Basis vectors\n", **lattice)
        text += "\n     Dynamical  Matrix in cartesian axes\n\n     q = ( {:14.9f}{:14.9f}{:14.9f} )\n\n".format(*q)
        text += "".join(f"  {i + 1}  {j + 1}\n" + rows(matrix[i, :, j].copy().view(float)) for i, j in np.ndindex(n, n))
        if number == 0 and phonons.dipoles:
            text += f"\n     Dielectric Tensor:\n\n{rows(phonons.dipoles.dielectric)}"
            text += "\n     Effective Charges E-U: Z_{alpha}{s,beta}\n\n"
            text += "".join(f"     atom #  {i}\n{rows(z)}" for i, z in enumerate(phonons.dipoles.charges, 1))
        (folder / f"x.dyn{number + 1}").write_text(text + "\n     Diagonalizing the dynamical matrix\n")
    (folder / "x.dyn0").write_text(rows(mesh.shape, "{}") + f"{mesh.size}\n")
    return folder / "x.dyn0"


def _espresso_terms(matrices, mesh):
    n = matrices.shape[1] // 3
    return np.fft.ifftn(matrices.reshape(*mesh.shape, n, 3, n, 3), axes=(0, 1, 2)).real / UNIT


def write_q2r(phonons, path, shape, alat=6.5, long_range=None, **lattice):
    """As version 7 writes it. `long_range` is a second column, for `write_lr`."""
    mesh, n, dipoles = Mesh(shape), len(phonons.masses), phonons.dipoles
    columns = [replace(phonons, dipoles=None).at(mesh.points), *([] if long_range is None else [long_range])]
    terms = np.stack([_espresso_terms(matrices, mesh) for matrices in columns], axis=-1)
    text = espresso_header(phonons, alat, **lattice)
    if dipoles:
        text += f" T {(dipoles.split * alat * BOHR / (2 * np.pi)) ** 2}\n{rows(dipoles.dielectric)}"
        text += "".join(f"  {i}\n{rows(z)}" for i, z in enumerate(dipoles.charges, 1))
    text += ("" if dipoles else " F 0.0\n") + rows(mesh.shape, "{}")
    for a, b, i, j in np.ndindex(3, 3, n, n):
        text += rows(np.add([a, b, i, j], 1), "{}")
        for m3, m2, m1 in np.ndindex(*mesh.shape[::-1]):
            text += f"  {m1 + 1} {m2 + 1} {m3 + 1}{rows(terms[m1, m2, m3, i, a, j, b])}"
    path.write_text(text)
    return path


def _tag(name, content):
    return f"<{name}>\n{content}</{name}>\n"


def _xml(phonons, alat, body):
    structure, dipoles, n = phonons.structure, phonons.dipoles, len(phonons.masses)
    cell = structure.cell / BOHR / alat
    counts = {"NUMBER_OF_TYPES": n, "NUMBER_OF_ATOMS": n, "BRAVAIS_LATTICE_INDEX": 0, "SPIN_COMPONENTS": 1}
    geometry = "".join(f"<{name}>{count}</{name}>\n" for name, count in counts.items())
    geometry += _tag("CELL_DIMENSIONS", rows([alat, 0, 0, 0, 0, 0])) + _tag("AT", rows(cell))
    geometry += _tag("BG", rows(np.linalg.inv(cell).T))
    geometry += f"<UNIT_CELL_VOLUME_AU>{np.linalg.det(alat * cell)}</UNIT_CELL_VOLUME_AU>\n"
    for i, (name, mass) in enumerate(zip(structure.species, phonons.masses, strict=True), 1):
        geometry += f"<TYPE_NAME.{i}>{name}</TYPE_NAME.{i}>\n<MASS.{i}>{mass}</MASS.{i}>\n"
    for i, (name, place) in enumerate(zip(structure.species, structure.xyz / BOHR / alat, strict=True), 1):
        geometry += f'<ATOM.{i} SPECIES="{name}" INDEX="{i}" TAU="{rows(place).strip()}"/>\n'
    text = _tag("GEOMETRY_INFO", geometry + "<NUMBER_OF_Q>1</NUMBER_OF_Q>\n")
    flag = "true" if dipoles else "false"
    text += f'<DIELECTRIC_PROPERTIES epsil="{flag}" zstar="{flag}" raman="false">\n'
    if dipoles:
        charges = "".join(_tag(f"Z_AT_.{i}", rows(z.T)) for i, z in enumerate(dipoles.charges, 1))
        text += _tag("EPSILON", rows(dipoles.dielectric.T)) + _tag("ZSTAR", charges)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + _tag("Root", text + "</DIELECTRIC_PROPERTIES>\n" + body)


def write_xml_q2r(phonons, path, shape, alat=6.5):
    mesh, n = Mesh(shape), len(phonons.masses)
    terms = _espresso_terms(replace(phonons, dipoles=None).at(mesh.points), mesh)
    body = _tag("MESH_NQ1_NQ2_NQ3", rows(mesh.shape, "{}"))
    body += _tag("alpha_ewald", rows([(phonons.dipoles.split * alat * BOHR / (2 * np.pi)) ** 2]))
    for i, j, m1, m2, m3 in np.ndindex(n, n, *mesh.shape):
        name = f"s_s1_m1_m2_m3.{i + 1}.{j + 1}.{m1 + 1}.{m2 + 1}.{m3 + 1}"
        body += _tag(name, _tag("IFC", rows(terms[m1, m2, m3, i, :, j].T)))
    path.write_text(_xml(phonons, alat, _tag("INTERATOMIC_FORCE_CONSTANTS", body)))
    return path


def write_xml_dyn_files(phonons, folder, shape, alat=6.5):
    mesh, n = Mesh(shape), len(phonons.masses)
    centred = mesh.points - np.rint(mesh.points)
    waves = centred @ np.linalg.inv(phonons.structure.cell / BOHR / alat).T
    for number, (q, matrix) in enumerate(zip(waves, phonons.at(centred).reshape(-1, n, 3, n, 3) / UNIT, strict=True)):
        body = _tag("Q_POINT", rows(q))
        for i, j in np.ndindex(n, n):
            body += _tag(f"PHI.{i + 1}.{j + 1}", rows(matrix[i, :, j].T.copy().view(float).reshape(9, 2)))
        crystal = phonons if number == 0 else replace(phonons, dipoles=None)
        (folder / f"x.dyn{number + 1}.xml").write_text(_xml(crystal, alat, _tag("DYNAMICAL_MAT_.1", body)))
    (folder / "x.dyn0.xml").write_text(rows(mesh.shape, "{}") + f"{mesh.size}\n")  # text, in spite of its name
    return folder / "x.dyn0.xml"


def phonopy_model(phonons, matrix, calculator=None, primitive="P", unit=None):
    """phonopy's own object for these springs, in a calculator's units. `unit` is a multiple of their cell."""
    from phonopy import Phonopy
    from phonopy.physical_units import get_calculator_physical_units
    from phonopy.structure.atoms import PhonopyAtoms

    from yuragi.models.supercell import Supercell, match_sites

    small, unit = phonons.structure, unit or phonons.structure
    units, plain = get_calculator_physical_units(calculator), get_calculator_physical_units(None)
    length = units.distance_to_A
    atoms = PhonopyAtoms(symbols=list(unit.species), cell=unit.cell / length, scaled_positions=unit.positions)
    model = Phonopy(atoms, matrix, primitive, calculator=calculator)
    to_small = length * np.linalg.inv(small.cell)
    supercell, n = Supercell(model.supercell.cell @ to_small), len(small.labels)
    sites, cells, _ = match_sites(small.cell, model.supercell.positions @ to_small, small.positions)
    folded = np.zeros((supercell.size, n, 3, n, 3))
    np.add.at(folded, supercell.locate(phonons.cells)[0], phonons.constants.reshape(-1, n, 3, n, 3))
    apart = supercell.locate((cells - cells[:, None]).reshape(-1, 3))[0].reshape(len(sites), -1)
    model.force_constants = folded[apart, sites[:, None], :, sites] * (plain.factor / units.factor) ** 2
    if dipoles := phonons.dipoles:
        model.nac_params = {"born": dipoles.charges, "dielectric": dipoles.dielectric, "factor": units.nac_factor}
    return model


def phonopy_energies(model, q=Q, direction=None):
    return ENERGY["THz"] * np.array(model.run_qpoints(q, nac_q_direction=direction).frequencies)
