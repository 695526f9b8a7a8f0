"""Every column and every unit of a table is used, harmless, or spoken of."""

import pytest

import yuragi
from yuragi.formats.columns import read_kernel


def test_a_misspelt_column_is_named(tmp_path):
    rows = [f"{theta},0,{energy},fine" for theta, energy in ((0, 0), (45, 0.5), (90, 1))]
    (tmp_path / "a.csv").write_text("\n".join(["theta,phii,energy_meV,remark", *rows]))
    result = yuragi.run({"task": "anisotropy", "energies": tmp_path / "a.csv", "terms": ["K1"]})
    unused = [text for text in result.warnings if "is not used" in text]
    assert len(unused) == 1 and "`phii` is not used. Did you mean `phi`?" in unused[0]


@pytest.mark.parametrize("header", ["q (1/bohr)  G", "# q in a.u.", "q[1/Å],G"])
def test_a_kernel_in_another_unit_is_refused(tmp_path, header):
    (tmp_path / "g.dat").write_text(f"{header}\n1 0.3\n2 1.0\n")
    with pytest.raises(yuragi.InputError, match="Give q/pF"):
        read_kernel(tmp_path / "g.dat")
    (tmp_path / "g.dat").write_text("# q/kF and G, after a paper\n1 0.3\n2 1.0\n")
    assert read_kernel(tmp_path / "g.dat").tolist() == [[1, 0.3], [2, 1]]
