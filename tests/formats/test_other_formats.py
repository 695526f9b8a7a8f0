import ase.io
import numpy as np
import pytest
from materials import CRYSTALS, SHARED, needs_shared

from yuragi import InputError
from yuragi.formats import read_hwave, read_hwave_interaction, read_structure


def sparse_file(path, *rows):
    path.write_text("title\n3\n9\n" + " 1" * 9 + "\n" + "".join(f"{row} 0.0\n" for row in rows))
    return path


@pytest.fixture
def model(tmp_path):
    (tmp_path / "geom").write_text("1 0 0\n0 1 0\n0 0 1\n3\n0 0 0\n0 0 0\n0.5 0 0\n")
    return read_hwave(sparse_file(tmp_path / "t", "1 0 0 1 3 0.5", "-1 0 0 3 1 0.5"), tmp_path / "geom")


def test_hwave_files_are_sparse_and_place_the_orbitals(model, tmp_path):
    assert model.sites.tolist() == [0, 0, 1]
    assert model.hamiltonian([0.25, 0, 0])[0, 0, 2] == pytest.approx(0.5j)
    intra = sparse_file(tmp_path / "intra", "0 0 0 1 1 4", "0 0 0 2 2 3")
    inter = sparse_file(tmp_path / "inter", "0 0 0 1 2 2", "0 0 0 2 1 2")
    (shell,) = read_hwave_interaction(model, intra, inter).shells
    assert np.einsum("abab->ab", shell.u).tolist() == [[4, 2], [2, 3]]


def test_an_off_site_interaction_is_refused_by_name(model, tmp_path):
    with pytest.raises(InputError, match=r"v:5: this is an off-site interaction"):
        read_hwave_interaction(model, sparse_file(tmp_path / "v", "0 0 0 1 3 1", "0 0 0 3 1 1"))


@needs_shared
def test_the_files_of_hwave_itself():
    folder = SHARED / "data" / "wannier" / "hwave"
    model = read_hwave(folder / "transfer.dat", folder / "geom.dat")
    assert model.energies([0.1, 0.2, 0.3])[0] == pytest.approx([-0.33302, 1.56909], abs=2e-5)
    assert [shell.u.item() for shell in read_hwave_interaction(model, folder / "coulombintra.dat").shells] == [4, 4]
    with pytest.raises(InputError, match="off-site"):
        read_hwave_interaction(model, folder / "coulombinter.dat")


@pytest.mark.parametrize("name", ["a.cif", "POSCAR"])
def test_structures_through_ase(tmp_path, name):
    path = tmp_path / name
    ase.io.write(path, CRYSTALS["glide layer"][0].to_ase())
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    structure = read_structure(path)
    assert (structure.labels, structure.space_group.symbol) == (("Fe1", "Fe2", "Se1", "Se2"), "P4/nmm")
    path.write_text("not a crystal")
    with pytest.raises(InputError, match="ASE cannot read"):
        read_structure(path)
