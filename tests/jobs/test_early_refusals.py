"""What follows from a step's keys, and from the kinds of products before it, is refused while nothing has run."""

import pytest
from chains import alone

import yuragi
from yuragi.jobs.plan import read_plan

CHAIN_OF_ATOMS = {"cell": [[2.5, 0, 0], [0, 20, 0], [0, 0, 20]], "sites": [{"element": "Pt", "position": [0, 0, 0]}]}
HOPPINGS = {"orbitals": ["Pt:s"], "hoppings": [{"R": [1], "between": ["Pt:s", "Pt:s"], "t": -1}]}
BONDS = {"orbitals": ["Pt:s"], "electrons": 1, "bonds": [{"pair": ["Pt", "Pt"], "distance": 2.5, "hopping": [-1]}]}
SPRINGS = {"springs": [{"pair": ["Pt", "Pt"], "shell": 1}]}
WARM = {"temperature": "1000 K", "mesh": [8]}
RIGID = {"result": "rigid"}
MOVING = {"result": "moving"}
GIVERS = [
    {"name": "j"} | alone("j"),
    {"name": "rigid", "task": "bands", "structure": CHAIN_OF_ATOMS, "model": HOPPINGS | {"electrons": 1}},
    {"name": "moving", "task": "cdw", "structure": CHAIN_OF_ATOMS, "model": BONDS, "phonons": SPRINGS | {"bare": True}}
    | WARM,
    {"name": "still-rigid", "task": "cdw", "model": RIGID} | WARM,
    {"name": "no-lattice", "task": "bands", "model": {"hwave": {"transfer": "transfer.dat"}}},
]
WAVES = {"task": "spin-waves", "spins": {"result": "j", "S": 1}}
FLEX = {"task": "superconductivity", "model": RIGID, "interaction": {"U": 1}} | WARM
CDW = {"task": "cdw", "model": MOVING, "phonons": MOVING} | WARM
PAIRING = CDW | {"task": "phonon-superconductivity", "mu_star": 0.1}
GUESTS = {"task": "intercalation", "model": RIGID, "supercell": [2, 1, 1], "J_K": "0.1 eV"} | WARM
ON_ATOMS = {"structure": RIGID}
ALONG_Z = [{"theta": 0, "energy": 0}, {"theta": 180, "energy": 0}]


def plan_with(keys):
    """Making a plan reads no file and prepares no step."""
    return read_plan({"step": [*GIVERS, {"name": "last"} | keys]}, None)[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (WAVES | ON_ATOMS, r"structure: the result of \[spins\] has its own structure"),
        (WAVES | {"spins": {"result": "j", "kind": "ising"}}, "spin waves do not treat Ising spins"),
        (WAVES | {"direction": [0, 0, 0]}, "direction: "),
        (FLEX | {"flex": {"tolerance": 0.5}}, "flex: tolerance must lie between"),
        (FLEX | {"interaction": None}, "interaction: give it once"),
        (FLEX | ON_ATOMS | {"model": HOPPINGS}, "model.electrons: this key is required"),
        (FLEX | {"compare": {"model": HOPPINGS}}, "compare: structure: hoppings that are written out need"),
        (FLEX | {"structure": {"sites": CHAIN_OF_ATOMS["sites"]}}, "structure: with no `cell` this is a molecule"),
        (FLEX | {"structure": RIGID | {"strain": {"a": 0.1, "ab": 0.1}}}, "structure.strain: `ab` stands for both"),
        (CDW | {"model": MOVING | {"changes": {"r": 0.1}}}, "model.changes: here the force constants"),
        (CDW | {"model": BONDS}, "structure: Slater-Koster bonds need this table"),
        (CDW | {"model": None, "alloy": {"x": 0.1}}, "alloy: this changes the electrons"),
        (CDW | {"model": RIGID, "find_tc": True}, "find_tc: this needs a coupling"),
        (CDW | {"model": {"result": "still-rigid"}, "calibrate": "9 K"}, "calibrate: this needs a coupling"),
        (CDW | {"phonons": SPRINGS}, "phonons: say with `bare`"),
        (CDW | {"phonons": SPRINGS | {"bare": False}, "find_tc": True}, "find_tc: this would count χ twice"),
        (CDW | {"q": [[0]], "find_tc": True}, "q: a transition is sought at q ≠ 0"),
        (CDW | {"ordered": {"supercell": [1, 1, 1]}}, "ordered: the supercell must be larger"),
        (CDW | ON_ATOMS | {"model": BONDS, "phonons": {"coupling": MOVING}}, "phonons.coupling: the model's bonds"),
        (CDW | {"phonons": {"coupling": {"result": "still-rigid"}}}, "phonons.coupling.result: this takes a coupling"),
        (PAIRING | {"model": RIGID}, "phonons: this task needs a coupling"),
        (PAIRING | {"q_mesh": [1]}, "q_mesh: it holds Γ alone"),
        (PAIRING | {"cutoff": "5000 eV"}, "cutoff"),
        (GUESTS, "valence: give the electrons"),
        ({"task": "force-theorem", "mesh": [8], "model": {"up": RIGID, "down": RIGID}} | ON_ATOMS, "structure: the"),
        ({"task": "fit-bands", "bands": "b.dat", "model": BONDS, "scale": 1} | ON_ATOMS, "scale: a cell that is not"),
        ({"task": "anisotropy", "energies": ALONG_Z, "terms": ["K"]} | ON_ATOMS, "energies: .*Add other directions"),
        (alone("j") | ON_ATOMS | {"configurations": [{"spins": [1]}]}, r"configurations\[0\]: give `energy`"),
        ({"task": "madelung", "charges": {}, "structure": {"result": "no-lattice"}}, "structure.result: this takes"),
    ],
)
def test_a_step_is_refused_before_those_that_it_waits_for_have_run(keys, message):
    with pytest.raises(yuragi.InputError, match=f"^step.last: {message}"):
        plan_with(keys)


def test_a_coupling_is_promised_through_any_number_of_steps_if_the_first_has_one():
    plan = plan_with(CDW | {"find_tc": True})
    assert plan.steps["last"].gives == {"structure", "electrons", "coupling", "phonons"}
    assert plan.steps["still-rigid"].gives == {"structure", "electrons"}
