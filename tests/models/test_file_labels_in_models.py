"""A file's label stands for all atoms that have it, in interactions, hoppings and masses."""

import numpy as np
import pytest

from yuragi.models import Hopping, Structure, from_hoppings
from yuragi.models.interaction import _per_orbital
from yuragi.models.phonons import masses_of
from yuragi.models.site_names import with_file_labels

CHAIN = Structure(np.diag([8, 9, 10]), [[i / 4, 0, 0] for i in range(4)], ("Fe1", "Fe2", "Fe3", "Fe4"))


@pytest.mark.parametrize(("a", "b"), [("Fe1", "Fe2"), ("Fe2", "Fe1"), ("Fe(1)", "Fe(2)")])
def test_labels_of_a_file(a, b):
    structure = with_file_labels(CHAIN, [a, a, b, b])
    model = from_hoppings(structure, ["Fe:s"], [Hopping((0,), (f"{a}:s", f"{b}:s"), -1.0)])
    assert model.on_site[0, 2] == -1
    assert _per_orbital(model, {a: 3.0, f"{b}:s": 4.0}).tolist() == [3, 3, 4, 4]
    assert masses_of(structure, {b: 57.0, "Fe": 54.0}).tolist() == [54, 54, 57, 57]
