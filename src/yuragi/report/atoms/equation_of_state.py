"""The report of the `equation-of-state` task."""

from collections.abc import Iterator

from yuragi.record import Record
from yuragi.report.drawing import GREY, Section, panels, with_error

PLOTTED = {"volume_A3": "volume (Å³)", "bulk_modulus_GPa": "bulk modulus (GPa)"}


def headline(record: Record) -> dict[str, str]:
    def shown(key: str) -> str:
        return with_error(record.summary[key], record.summary["errors"][key])

    return {
        "volume": f"{shown('volume_A3')} Å³",
        "bulk modulus": f"{shown('bulk_modulus_GPa')} GPa",
        "dB/dP": shown("pressure_derivative"),
    }


def references(record: Record) -> list[str]:
    return []


def sections(record: Record) -> Iterator[Section]:
    if not record.converged:
        return
    minimum = record.summary["energy_eV"]
    figure, (energy, pressure) = panels(2)
    energy.plot(record["curve"], record["fitted_energy"] - minimum, label="fit")
    energy.plot(record["volume"], record["energy"] - minimum, marker="o", linestyle="", label="energies")
    energy.set(xlabel="volume (Å³)", ylabel="energy over the minimum (eV)")
    energy.legend()
    pressure.plot(record["curve"], record["pressure"])
    pressure.axhline(0, color=GREY, linewidth=0.8)
    pressure.set(xlabel="volume (Å³)", ylabel="pressure (GPa)")
    yield Section("Equation of state", "The errors are those of the fit alone.", figure)
