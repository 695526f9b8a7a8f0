"""Eliashberg's function α²F(ω) from a file, at every smearing that the file or its run holds.

    # omega (meV)   a2F      a2F      lambda
    1.0             0.002    0.003    0.004       the frequency, α²F at one or more smearings, and perhaps more
    2.0             0.009    0.010    0.013

`alpha2f_programs` knows the columns of each program's files. In any other file their headings and numbers must tell.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, note, warn
from yuragi.formats.alpha2f_programs import Layout, layout_of
from yuragi.formats.blocks import read_block
from yuragi.formats.headers import Header, Statement
from yuragi.formats.headings import FREQUENCIES, Heading, is_number
from yuragi.units import ENERGY

_SMEARINGS_AGREE = 0.05  # if λ, and Tc, differ by less than this fraction
_INTEGRALS_AGREE = 0.02  # ours and the program's own
_SUM_AGREES = 0.01  # our integral and the program's sum over the modes
_RUNNING_AGREES = 0.03  # of λ: a column and our running integral, beyond the one step by which rules differ
_SLIGHT_FALL = 0.01  # of its last value, by which a running λ may fall from one row to the next

# matdyn.x and EPW write a file for each smearing of the electrons: a2F.dos3, prefix.a2f.03.0.075.
_NUMBERED = re.compile(r"(?P<stem>a2F\.dos|.*\.a2f\.)(?P<number>\d{1,3})(?P<ending>(?:\.\d+\.\d+)?(?:\.gz|\.xz)?)")
_NAMES_ALPHA2F = re.compile(r"(a|α|\\?alpha)\W*2\W*f|eliashberg")
_NAMES_ANOTHER = re.compile(r"lambda|λ|dos|^f$|integ|cumul|running|err|_tr\b")
_OVER_FREQUENCY = re.compile(r"(?i)[f)]/\\?(w|ω|omega)\b")  # as in 2a2F(w)/w


class Curve(NamedTuple):
    """α²F at one smearing."""

    energies: Array  # (frequency,), eV, ascending
    values: Array  # (frequency,)
    file: str  # its name
    column: int  # after the frequency, from 1
    smearing: float | None = None  # eV, if the file tells it

    @property
    def running_coupling(self) -> Array:
        """λ(ω) = 2 ∫₀^ω α²F/ω′ dω′, (frequency,)."""
        inverse = np.divide(1, self.energies, out=np.zeros_like(self.energies), where=self.energies > 0)
        return np.cumsum(2 * self.values * inverse * np.gradient(self.energies))

    @property
    def coupling(self) -> float:
        """λ."""
        return float(self.running_coupling[-1])

    @property
    def label(self) -> str:
        return f"{self.file}, column {self.column}"


def _ascending(layout: Layout) -> Array:
    """The numbers, (frequency, column), from the lowest frequency up."""
    block = layout.block
    table = block.values()
    if len(table) < 3 or table.shape[1] < 2:
        raise InputError(f"{block.path}: α²F needs two columns, and three or more lines. Check the file.")
    steps = np.diff(table[:, 0])
    if (steps < 0).all():
        return table[::-1]
    if (steps <= 0).any():
        line = block.lines[int((steps <= 0).argmax()) + 1].line
        raise InputError(f"{block.path}:{line}: the frequencies must ascend, and this one does not. Check the file.")
    return table


def _is_running_coupling(curve: Curve, curves: Sequence[Curve]) -> bool:
    """Whether a column is the integral λ(ω) of another of the file's."""
    for integrand in curves:
        if integrand is curve:
            continue
        running = integrand.running_coupling
        allowed = _RUNNING_AGREES * abs(running[-1]) + np.abs(np.diff(running)).max()
        is_telling = allowed < running[-1] / 2  # on a coarser grid, almost any column would pass
        if is_telling and np.abs(curve.values - running).max() < allowed:
            return True
    return False


def _role(curve: Curve, heading: Heading, curves: Sequence[Curve]) -> str | None:
    """What one of a plain table's columns holds, if that is no α²F."""
    never_falls = np.diff(curve.values).min() > -_SLIGHT_FALL * curve.values[-1]
    names_another = _NAMES_ANOTHER.search(heading.name) and not _NAMES_ALPHA2F.fullmatch(heading.name)
    # A lone column is believed unless its numbers agree with its name: `F` or `lambda` may be said loosely.
    name_counts = len(curves) > 1 or never_falls
    if (names_another and name_counts) or _OVER_FREQUENCY.search(heading.text):
        return f"`{heading.text}`"
    if never_falls and heading.names(FREQUENCIES) and heading.unit:
        return f"the frequency again, `{heading.text}`"
    if never_falls and _is_running_coupling(curve, curves):
        return "the running λ"
    return None


def _roles(layout: Layout, header: Header, curves: Sequence[Curve]) -> dict[int, str]:
    """What each column holds that is no whole α²F, by its number."""
    if layout.n_smearings:
        return {curve.column: layout.further for curve in curves[layout.n_smearings :]}
    roles = {}
    for curve in curves:
        if role := _role(curve, header.heading(curve.column), curves):
            roles[curve.column] = role
    return roles


def _smearings(layout: Layout, header: Header, whole: list[Curve]) -> list[Curve]:
    """Those of the columns that are the same α²F at other smearings."""
    if layout.n_smearings:
        return whole
    if len(whole) > 2:
        total, *parts = whole
        if np.allclose(total.values, sum(part.values for part in parts), rtol=0.01, atol=1e-4):
            return [total]
    names = [header.heading(curve.column).name for curve in whole]
    if not any(map(_NAMES_ALPHA2F.search, names)):
        return whole
    # A heading that is a number is taken for a smearing.
    return [curve for curve, name in zip(whole, names, strict=True) if _NAMES_ALPHA2F.search(name) or is_number(name)]


def _check_against_program(layout: Layout, curve: Curve) -> None:
    """Warn if the curve's λ is not the one that the program printed."""
    path = layout.block.path
    ours = curve.coupling
    if curve.column <= len(layout.integrals):
        theirs = layout.integrals[curve.column - 1]
        if abs(ours - theirs) > _INTEGRALS_AGREE * abs(theirs):
            warn(f"{path}: its α²F gives λ = {ours:.4g}, but {layout.program} printed {theirs:.4g}. Are lines missing?")
    if layout.summed and abs(ours / layout.summed - 1) > _SUM_AGREES:
        warn(
            f"{path}: column {curve.column} gives λ = {ours:.4g}, but {layout.program}'s sum over the modes is "
            f"{layout.summed:.4g}. The smearing does not suit the grid of frequencies; choose another column."
        )


def _frequency_column(header: Header) -> int | None:
    """The column, from 0, that is named as the frequency. `f` is not enough, since it may be the F of α²F."""
    columns = header.columns(FREQUENCIES)
    return columns[0] if columns and header.headings[columns[0]].name != "f" else None


def _without_index(layout: Layout) -> tuple[Layout, Header]:
    """The layout and its header, less a first column that counts the rows before the one named as the frequency."""
    block = layout.block
    header = block.header()
    if _frequency_column(header) != 1 or (np.diff(block.values()[:, 0]) != 1).any():
        return layout, header
    note("α²F", f"{block.path.name}: its first column only counts the rows")
    lines = [line._replace(values=line.values[1:]) for line in block.lines]
    return replace(layout, block=block._replace(lines=lines)), replace(header, headings=header.headings[1:])


def _curves(layout: Layout, header: Header, column: int, unit: str | None) -> list[Curve]:
    """One for each column after the frequency, of which `column` must be one."""
    path = layout.block.path
    named = _frequency_column(header)
    if named is not None and 0 not in header.columns(FREQUENCIES):
        raise InputError(f"{header.where()}: `{header.headings[named].text}` must be the first column. Move it.")
    table = _ascending(layout)
    n_curves = table.shape[1] - 1
    if not 1 <= column <= n_curves:
        raise InputError(f"{path}: it has {n_curves} columns after the frequency, so there is no column {column}.")
    implied = Statement(layout.unit, f"the layout of {layout.program}") if layout.program else None
    energies = ENERGY[header.unit(0, FREQUENCIES, given=unit, implied=implied)] * table[:, 0]
    widths = dict(enumerate(layout.widths, 1))
    return [Curve(energies, table[:, i], path.name, column=i, smearing=widths.get(i)) for i in range(1, n_curves + 1)]


def _advice_on_column(whole: list[Curve]) -> str:
    if not whole:
        return "Is it the right file?"
    if len(whole) == 1:
        return f"Give column = {whole[0].column}."
    return f"Choose a column from {whole[0].column} to {whole[-1].column}."


def _note_choice(chosen: Curve, n_curves: int, program: str) -> None:
    clauses = [f"{chosen.label} of {n_curves}"]
    if chosen.smearing:
        clauses.append(f"at a smearing of {1e3 * chosen.smearing:.4g} meV")
    if program:
        clauses.append(f"as {program} writes it")
    note("α²F", ", ".join(clauses))


def _read(path: Path, column: int, unit: str | None) -> tuple[Curve, list[Curve]]:
    """One column of one file, and those of its columns that differ only in their smearing."""
    layout, header = _without_index(layout_of(read_block(path)))
    curves = _curves(layout, header, column, unit)
    chosen = curves[column - 1]
    roles = _roles(layout, header, curves)
    whole = [curve for curve in curves if curve.column not in roles]
    if column in roles and not layout.further_are_parts:
        raise InputError(f"{path}: column {column} is {roles[column]}, not α²F. {_advice_on_column(whole)}")

    smearings = _smearings(layout, header, whole)
    _note_choice(chosen, len(curves), layout.program)
    if "a2f_tr" in path.name.lower():
        warn(f"{path}: by its name this is the α²F of transport, which gives the resistivity and not Tc.")
        layout = replace(layout, summed=None)  # which is the ordinary λ
    if not any(curve is chosen for curve in smearings):
        role = roles.get(column, "another quantity, or a part")
        warn(f"{path}: column {column} is {role}, and the whole α²F is column {smearings[0].column}.")
        return chosen, [chosen]
    _check_against_program(layout, chosen)
    return chosen, smearings


def _other_files_of_run(path: Path, column: int, unit: str | None) -> dict[int, Curve]:
    """The same column of the files that differ from this one only in their number, by how much higher that is."""
    ours = _NUMBERED.fullmatch(path.name)
    if not ours:
        return {}
    curves = {}
    for file in path.parent.iterdir():
        theirs = _NUMBERED.fullmatch(file.name)
        if not theirs or theirs["number"] == ours["number"]:
            continue
        if theirs["stem"] != ours["stem"] or theirs["ending"] != ours["ending"]:
            continue
        try:
            with collect_warnings(), collect_notes():  # they concern a file that is only compared
                curve, _ = _read(file, column, unit)
        except InputError as error:
            note("α²F", f"{file.name} is left out of the comparison: {error}")
        else:
            curves[int(theirs["number"]) - int(ours["number"])] = curve
    return curves


def read_smearings(path: Path, column: int = 1, unit: str | None = None) -> tuple[Curve, list[Curve]]:
    """The α²F that is asked for, and all of its smearings, itself among them. The arguments are `read_alpha2f`'s."""
    chosen, in_file = _read(path, column, unit)
    beside = _other_files_of_run(path, column, unit)
    if beside:
        note("α²F", f"compared with {len(beside)} more smearings in the files beside it")
    narrower = [beside[offset] for offset in sorted(beside) if offset < 0]
    wider = [beside[offset] for offset in sorted(beside) if offset > 0]
    return chosen, [*narrower, *in_file, *wider]


def _agree(series: Sequence[Sequence[float]]) -> bool:
    """Whether each of these quantities is about the same at all its smearings."""
    return all(min(numbers) >= (1 - _SMEARINGS_AGREE) * max(numbers) for numbers in series)


def warn_if_smearings_differ(chosen: Curve, smearings: Sequence[Curve], tc_K: Sequence[float] = ()) -> None:
    """Warn if λ or Tc depends on the smearing, and say how to choose one.

    chosen, smearings: as `read_smearings` gives them.
    tc_K: of each smearing, if it has been solved; zero where there is none.
    """
    couplings = [curve.coupling for curve in smearings]
    series = [couplings, tc_K] if tc_K else [couplings]
    if _agree(series):
        return
    spans = f"λ from {min(couplings):.3g} to {max(couplings):.3g}"
    if tc_K:
        spans += f" and Tc from {min(tc_K):.3g} to {max(tc_K):.3g} K"
    warn(
        f"α²F: its {len(smearings)} smearings give {spans}. The result is that of {chosen.label}, with "
        f"λ = {chosen.coupling:.3g}. {_advice_on_smearing(chosen, smearings, series)}"
    )


def _advice_on_smearing(chosen: Curve, smearings: Sequence[Curve], series: Sequence[Sequence[float]]) -> str:
    place = next(place for place, curve in enumerate(smearings) if curve is chosen)
    has_two_neighbours = 0 < place < len(smearings) - 1
    if has_two_neighbours and _agree([numbers[place - 1 : place + 2] for numbers in series]):
        return "The smearings on both sides of it agree with it."
    key = "`column`" if {curve.file for curve in smearings} == {chosen.file} else "file and `column`"
    return f"Choose the {key} at which they level off; if they do not, use finer meshes."


def read_alpha2f(path: Path, column: int = 1, unit: str | None = None) -> tuple[Array, Array]:
    """Ascending energies in eV, and α²F at them; each (n,). It warns if other smearings give another λ.

    path: a file of matdyn.x, lambda.x, alpha2f.x, EPW, Elk or ABINIT, or plain columns.
    column: which one after the frequency, counted from 1.
    unit: of the frequencies, for a file that does not tell it. It must agree with one that does.
    """
    chosen, smearings = read_smearings(Path(path), column, unit)
    warn_if_smearings_differ(chosen, smearings)
    return chosen.energies, chosen.values
