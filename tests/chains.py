"""A chain of quick steps: from three energies of NiO to J, its order and its spin waves."""

import tomllib

CHAIN = """
[[step]]
name = "j"
task = "exchange"
shells = 2
magnetic = ["Ni"]
configurations = [
  { name = "FM", energy = "150 meV", supercell = [[0, 1, 1], [1, 0, 1], [1, 1, 0]], spins = [1, 1] },
  { name = "AF2", energy = "0 meV", supercell = [[0, 1, 1], [1, 0, 1], [1, 1, 0]], spins = [1, -1] },
  { name = "AF1", energy = "166 meV", supercell = [[0, 0, 1], [1, -1, 0], [1, 1, -1]], spins = [1, -1] },
]
structure.cell = [[0, 2.1, 2.1], [2.1, 0, 2.1], [2.1, 2.1, 0]]
structure.sites = [{ element = "Ni", position = [0, 0, 0] }, { element = "O", position = [0.5, 0.5, 0.5] }]

[[step]]
name = "order"
task = "magnetic-order"
methods = ["mean-field"]
spins = { result = "j" }

[[step]]
name = "waves"
task = "spin-waves"
spins = { result = "j", S = 1 }
"""

# Per Ni, E(AF1) − E(FM) = 8 J1 and E(AF2) − E(FM) = 6 J1 + 6 J2, and each cell holds two.
J1 = 16 / 16
J2 = -150 / 12 - J1


def chain():
    return tomllib.loads(CHAIN)


def alone(name):
    """One step as a plain job."""
    (step,) = (step for step in chain()["step"] if step["name"] == name)
    return {key: value for key, value in step.items() if key != "name"}
