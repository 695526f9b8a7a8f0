import numpy as np
import pytest
import spglib
from materials import HEXAGONAL

from yuragi.models.point_group import PointGroup

# A Hall number of each crystallographic point group, and its irreducible representations with time reversal.
GROUPS = {
    "C1": (1, "A"), "Ci": (2, "Ag Au"), "C2": (3, "A B"), "Cs": (18, "A' A''"), "C2h": (57, "Ag Au Bg Bu"),
    "D2": (108, "A B1 B2 B3"), "C2v": (125, "A1 A2 B1 B2"), "D2h": (227, "Ag Au B1g B1u B2g B2u B3g B3u"),
    "C4": (349, "A B E"), "S4": (355, "A B E"), "C4h": (357, "Ag Au Bg Bu Eg Eu"), "D4": (366, "A1 A2 B1 B2 E"),
    "C4v": (376, "A1 A2 B1 B2 E"), "D2d": (388, "A1 A2 B1 B2 E"),
    "D4h": (400, "A1g A1u A2g A2u B1g B1u B2g B2u Eg Eu"), "C3": (430, "A E"), "S6": (435, "Ag Au Eg Eu"),
    "D3": (438, "A1 A2 E"), "C3v": (446, "A1 A2 E"), "D3d": (454, "A1g A1u A2g A2u Eg Eu"), "C6": (462, "A B E1 E2"),
    "C3h": (468, "A' A'' E' E''"), "C6h": (469, "Ag Au Bg Bu E1g E1u E2g E2u"), "D6": (471, "A1 A2 B1 B2 E1 E2"),
    "C6v": (477, "A1 A2 B1 B2 E1 E2"), "D3h": (481, "A1' A1'' A2' A2'' E' E''"),
    "D6h": (485, "A1g A1u A2g A2u B1g B1u B2g B2u E1g E1u E2g E2u"), "T": (489, "A E T"),
    "Th": (494, "Ag Au Eg Eu Tg Tu"), "O": (503, "A1 A2 E T1 T2"), "Td": (511, "A1 A2 E T1 T2"),
    "Oh": (517, "A1g A1u A2g A2u Eg Eu T1g T1u T2g T2u"),
}  # fmt: skip


def group_named(name):
    hall = GROUPS[name][0]
    rotations = np.array(spglib.get_symmetry_from_database(hall)["rotations"], int)
    cell = HEXAGONAL if 430 <= hall < 489 else np.eye(3)
    return PointGroup(rotations, cell.T @ rotations @ np.linalg.inv(cell.T), cell)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", GROUPS)
def test_every_point_group_has_its_name_and_its_labels(name):
    group = group_named(name)
    assert group.name == name
    assert [irrep.label for irrep in group.irreps(real=True)] == GROUPS[name][1].split()
    irreps = group.irreps(real=False)
    assert sum(irrep.dimension**2 for irrep in irreps) == len(group)
    assert len({irrep.label for irrep in irreps}) == len(irreps)
    for irrep in irreps:
        assert np.allclose(irrep.matrices[:, None] @ irrep.matrices, irrep.matrices[group.table])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "functions"),
    [
        ("D4h", {"B1g": "x²−y²", "B2g": "xy", "A2g": "xy(x²−y²)", "Eu": "x, y", "A2u": "z"}),
        ("D6h", {"E2g": "x²−y², xy", "E1u": "x, y", "B1u": "x(x²−3y²)"}),
        ("D2h", {"B1u": "z", "B2u": "y", "B3u": "x", "B1g": "xy"}),
        ("C2v", {"B1": "x", "B2": "y", "A2": "xy"}),
        ("Oh", {"T1u": "x, y, z", "T2g": "xy, xz, yz", "A2u": "xyz"}),
        ("Td", {"T2": "x, y, z"}),
        ("D2d", {"B2": "z", "B1": "x²−y²"}),
    ],
)
def test_labels_agree_with_the_character_tables(name, functions):
    found = {irrep.label: irrep.functions for irrep in group_named(name).irreps(real=True)}
    assert functions.items() <= found.items()
