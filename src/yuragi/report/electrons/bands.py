"""The report of the `bands` task."""

from collections.abc import Iterator

from yuragi.models.band_structure import fermi_lines
from yuragi.models.stored import stored_model
from yuragi.models.zone import Plane, periodic_axes
from yuragi.record import Record
from yuragi.report.drawing import GREY, SHADE, Section, panels
from yuragi.report.zone_plots import label_path, orbital_groups, plot_bands, plot_fermi_surface


def _spins(record: Record) -> str:
    return f"spin {spin}" if (spin := record.job["model"].get("spin")) else "both spins"


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {"orbitals": ", ".join(summary["model"]["orbitals"]), "point group": summary["model"]["point_group"]}
    rows["band width"] = f"{summary['bandwidth_eV']:.4f} eV"
    if "mu_eV" in summary:
        rows["chemical potential"] = f"{summary['mu_eV']:.4f} eV at {summary['conventions']['temperature_K']:.4g} K"
        rows["density of states there"] = f"{summary['dos_at_mu_per_eV']:.3g} per eV and cell, {_spins(record)}"
    if gap := summary.get("gap_eV"):
        rows["gap"] = f"{gap:.4f} eV"
    for k, energies in list(zip(record.job["kpoints"] or [], summary.get("energies_eV", []), strict=True))[:8]:
        rows[f"k = ({', '.join(f'{x:g}' for x in k)})"] = " ".join(f"{energy:.5f}" for energy in energies) + " eV"
    return rows


def references(record: Record) -> list[str]:
    return ["spglib, for the symmetry; SeeK-path or ASE, for the path through the zone."]


def sections(record: Record) -> Iterator[Section]:
    model, mu = stored_model(record), record.summary.get("mu_eV")
    figure, (left, right) = panels(2, 4.4, sharey=True, width_ratios=[3, 1])
    plot_bands(left, model, record["path"], record["path_energy"], record["path_weight"])
    label_path(left, record["corner_distance"], record["corner"])
    left.set_ylabel("energy (eV)")
    members = orbital_groups(model)[1]
    right.fill_betweenx(record["energy"], record["dos"].sum(axis=1), color=SHADE, linewidth=0)
    right.plot(record["dos"] @ members, record["energy"], linewidth=1.1)
    right.set(xlabel="states (1/eV per cell)", xlim=(0, None))
    caption = (
        f"The area of a marker is the orbital weight. The density of states counts {_spins(record)}; grey is the total."
    )
    if mu is not None:
        for axes in (left, right):
            axes.axhline(mu, color=GREY, linestyle="--", linewidth=0.8)
        caption += " The dashed line is the chemical potential."
    yield Section("Bands and density of states", caption, figure)

    if mu is not None and len(periodic := periodic_axes(model)) > 1:
        planes = [Plane(model), Plane(model, Plane(model).zone_height)][: len(periodic) - 1]
        figure, row = panels(len(planes), 4)
        for axes, plane in zip(row, planes, strict=True):
            plot_fermi_surface(axes, plane, fermi_lines(plane, mu))
        yield Section("Fermi surface", "The thin line is the edge of the Brillouin zone.", figure)

    if kpoints := record.job["kpoints"]:
        rows = [{"k": k, "energies (eV)": own} for k, own in zip(kpoints, record.summary["energies_eV"], strict=True)]
        yield Section("The k-points given", "In reciprocal lattice vectors; the first 200 are shown.", rows=rows[:200])
