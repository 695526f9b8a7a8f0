"""The report of the `bands` task."""

from collections.abc import Iterator

from yuragi.models.band_structure import fermi_lines
from yuragi.models.band_survey import fermi_planes
from yuragi.models.stored import stored_model
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import periodic_axes
from yuragi.record import Record
from yuragi.report.drawing import GREY, SHADE, Section, panels
from yuragi.report.zone_plots import label_path, orbital_groups, plot_bands, plot_fermi_surface

_KPOINTS_IN_HEADLINE = 8
_KPOINTS_IN_TABLE = 200


def _spins(record: Record) -> str:
    spin = record.job["model"].get("spin")
    return f"spin {spin}" if spin else "both spins"


def _kpoints(record: Record) -> list[tuple[list[float], list[float]]]:
    """Each wave vector that was given, with its energies."""
    return list(zip(record.job["kpoints"] or [], record.summary.get("energies_eV", []), strict=True))


def headline(record: Record) -> dict[str, str]:
    summary = record.summary
    rows = {
        "orbitals": ", ".join(summary["model"]["orbitals"]),
        "point group": summary["model"]["point_group"],
        "band width": f"{summary['bandwidth_eV']:.4f} eV",
    }
    if "mu_eV" in summary:
        rows["chemical potential"] = f"{summary['mu_eV']:.4f} eV at {summary['conventions']['temperature_K']:.4g} K"
        rows["density of states there"] = f"{summary['dos_at_mu_per_eV']:.3g} per eV and cell, {_spins(record)}"
    if gap := summary.get("gap_eV"):
        rows["gap"] = f"{gap:.4f} eV"
    for k, energies in _kpoints(record)[:_KPOINTS_IN_HEADLINE]:
        components = ", ".join(f"{component:g}" for component in k)
        rows[f"k = ({components})"] = " ".join(f"{energy:.5f}" for energy in energies) + " eV"
    return rows


def references(record: Record) -> list[str]:
    return ["spglib, for the symmetry; SeeK-path or ASE, for the path through the zone."]


def sections(record: Record) -> Iterator[Section]:
    model = stored_model(record)
    mu = record.summary.get("mu_eV")
    yield _bands_and_density(record, model, mu)
    if mu is not None and len(periodic_axes(model)) > 1:
        yield _fermi_surface(model, mu)
    if rows := [{"k": k, "energies (eV)": energies} for k, energies in _kpoints(record)[:_KPOINTS_IN_TABLE]]:
        caption = f"In reciprocal lattice vectors; the first {_KPOINTS_IN_TABLE} are shown."
        yield Section("The k-points given", caption, rows=rows)


def _bands_and_density(record: Record, model: TightBinding, mu: float | None) -> Section:
    figure, (left, right) = panels(2, 4.4, sharey=True, width_ratios=[3, 1])
    plot_bands(left, model, record["path"], record["path_energy"], record["path_weight"])
    label_path(left, record["corner_distance"], record["corner"])
    left.set_ylabel("energy (eV)")

    right.fill_betweenx(record["energy"], record["dos"].sum(axis=1), color=SHADE, linewidth=0)
    right.plot(record["dos"] @ orbital_groups(model).members, record["energy"], linewidth=1.1)
    right.set(xlabel="states (1/eV per cell)", xlim=(0, None))

    caption = (
        f"The area of a marker is the orbital weight. The density of states counts {_spins(record)}; grey is the total."
    )
    if mu is not None:
        for axes in (left, right):
            axes.axhline(mu, color=GREY, linestyle="--", linewidth=0.8)
        caption += " The dashed line is the chemical potential."
    return Section("Bands and density of states", caption, figure)


def _fermi_surface(model: TightBinding, mu: float) -> Section:
    planes = fermi_planes(model)
    figure, row = panels(len(planes), 4)
    for axes, plane in zip(row, planes, strict=True):
        plot_fermi_surface(axes, plane, fermi_lines(plane, mu))
    return Section("Fermi surface", "The thin line is the edge of the Brillouin zone.", figure)
