"""Eliashberg's function α²F(ω) from a file, at every smearing that the file or its run holds."""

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

# matdyn.x and EPW write a file for each smearing of the electrons: a2F.dos3, prefix.a2f.03.0.075.
_NUMBERED = re.compile(r"(a2F\.dos|.*\.a2f\.)(\d{1,3})((?:\.\d+\.\d+)?(?:\.gz|\.xz)?)")
_NAMES_ALPHA2F = re.compile(r"(a|α|\\?alpha)\W*2\W*f|eliashberg")
_NAMES_ANOTHER = re.compile(r"lambda|λ|dos|^f$|integ|cumul|running|err|_tr\b")
_OVER_FREQUENCY = re.compile(r"(?i)[f)]/\\?(w|ω|omega)\b")  # as in 2a2F(w)/w


class Curve(NamedTuple):
    """α²F at one smearing."""

    energies: Array  # eV, ascending
    values: Array
    file: str
    column: int  # after the frequency, from 1
    smearing: float | None = None  # eV, if the file tells it

    @property
    def running_coupling(self) -> Array:
        """λ(ω) = 2 ∫₀^ω α²F/ω′ dω′."""
        inverse = np.divide(1, self.energies, out=np.zeros_like(self.energies), where=self.energies > 0)
        return np.cumsum(2 * self.values * inverse * np.gradient(self.energies))

    @property
    def coupling(self) -> float:
        return float(self.running_coupling[-1])

    @property
    def label(self) -> str:
        return f"{self.file}, column {self.column}"


def _ascending(layout: Layout) -> Array:
    """The numbers, (frequency, column), from the lowest frequency up."""
    block = layout.block
    values = block.values()
    if len(values) < 3 or values.shape[1] < 2:
        raise InputError(f"{block.path}: α²F needs two columns, and three or more lines. Check the file.")
    steps = np.diff(values[:, 0])
    if (steps < 0).all():
        return values[::-1]
    if (steps <= 0).any():
        line = block.lines[int((steps <= 0).argmax()) + 1].line
        raise InputError(f"{block.path}:{line}: the frequencies must ascend, and this one does not. Check the file.")
    return values


def _is_running_coupling(curve: Curve, others: Sequence[Curve]) -> bool:
    """Whether a column is the integral λ(ω) of another; rules of integration differ by up to a step."""
    for other in others:
        running = other.running_coupling
        allowed = 0.03 * abs(running[-1]) + np.abs(np.diff(running)).max()
        if other is not curve and allowed < running[-1] / 2 and np.abs(curve.values - running).max() < allowed:
            return True
    return False


def _roles(layout: Layout, header: Header, curves: Sequence[Curve]) -> dict[int, str]:
    """What each column holds that is no whole α²F."""
    if layout.smearings:
        return {curve.column: layout.further for curve in curves[layout.smearings :]}
    roles = {}
    for curve in curves:
        heading = header.headings[curve.column] if header.headings else Heading("", "")
        never_falls = np.diff(curve.values).min() > -0.01 * curve.values[-1]
        names_another = _NAMES_ANOTHER.search(heading.name) and not re.fullmatch(_NAMES_ALPHA2F, heading.name)
        # A lone column is believed unless its numbers agree with its name: `F` or `lambda` may be said loosely.
        if (names_another and (len(curves) > 1 or never_falls)) or _OVER_FREQUENCY.search(heading.text):
            roles[curve.column] = f"`{heading.text}`"
        elif heading.names(FREQUENCIES) and heading.unit and never_falls:
            roles[curve.column] = f"the frequency again, `{heading.text}`"
        elif never_falls and _is_running_coupling(curve, curves):
            roles[curve.column] = "the running λ"
    return roles


def _smearings(layout: Layout, header: Header, whole: list[Curve]) -> list[Curve]:
    """Those of the columns that are the same α²F at other smearings."""
    if layout.smearings:
        return whole
    if len(whole) > 2 and np.allclose(whole[0].values, sum(curve.values for curve in whole[1:]), 0.01, 1e-4):
        return whole[:1]  # the others are its parts
    names = [header.headings[curve.column].name if header.headings else "" for curve in whole]
    if any(map(_NAMES_ALPHA2F.search, names)):
        return [
            curve for curve, name in zip(whole, names, strict=True) if _NAMES_ALPHA2F.search(name) or is_number(name)
        ]
    return whole


def _check_against_program(layout: Layout, curve: Curve) -> None:
    path, ours = layout.block.path, curve.coupling
    if curve.column <= len(layout.integrals):
        theirs = layout.integrals[curve.column - 1]
        if abs(ours - theirs) > _INTEGRALS_AGREE * abs(theirs):
            warn(f"{path}: its α²F gives λ = {ours:.4g}, but {layout.program} printed {theirs:.4g}. Are lines missing?")
    if layout.summed and abs(ours / layout.summed - 1) > _INTEGRALS_AGREE / 2:
        warn(
            f"{path}: column {curve.column} gives λ = {ours:.4g}, but {layout.program}'s sum over the modes is "
            f"{layout.summed:.4g}. The smearing does not suit the grid of frequencies; choose another column."
        )


def _without_index(layout: Layout) -> tuple[Layout, Header]:
    """The layout and its header, less a first column that counts the rows before the one named as the frequency."""
    block = layout.block
    header = block.header()
    is_second = header.columns(FREQUENCIES)[:1] == [1] and header.headings[1].name != "f"
    if not is_second or (np.diff(block.values()[:, 0]) != 1).any():
        return layout, header
    note("α²F", f"{block.path.name}: its first column only counts the rows")
    lines = [line._replace(values=line.values[1:]) for line in block.lines]
    return replace(layout, block=block._replace(lines=lines)), replace(header, headings=header.headings[1:])


def _read(path: Path, column: int, unit: str | None) -> tuple[Curve, list[Curve]]:
    """One column of one file, and those of its columns that differ only in their smearing."""
    layout, header = _without_index(layout_of(read_block(path)))
    if (named := header.columns(FREQUENCIES)) and 0 not in named and header.headings[named[0]].name != "f":
        raise InputError(f"{header.where()}: `{header.headings[named[0]].text}` must be the first column. Move it.")
    values = _ascending(layout)
    if not 1 <= column < values.shape[1]:
        count = values.shape[1] - 1
        raise InputError(f"{path}: it has {count} columns after the frequency, so there is no column {column}.")
    implied = Statement(layout.unit, f"the layout of {layout.program}") if layout.program else None
    energies = ENERGY[header.unit(0, FREQUENCIES, given=unit, implied=implied)] * values[:, 0]

    widths = dict(enumerate(layout.widths, 1))
    curves = [Curve(energies, values[:, i], path.name, i, widths.get(i)) for i in range(1, values.shape[1])]
    chosen = curves[column - 1]
    roles = _roles(layout, header, curves)
    whole = [curve for curve in curves if curve.column not in roles]
    if column in roles and not layout.further_are_parts:
        cure = f"Choose a column from {whole[0].column} to {whole[-1].column}." if whole else "Is it the right file?"
        if len(whole) == 1:
            cure = f"Give column = {whole[0].column}."
        raise InputError(f"{path}: column {column} is {roles[column]}, not α²F. {cure}")

    smearings = _smearings(layout, header, whole)
    width = f", at a smearing of {1e3 * chosen.smearing:.4g} meV" if chosen.smearing else ""
    note("α²F", f"{chosen.label} of {len(curves)}{width}" + f", as {layout.program} writes it" * bool(layout.program))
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
    """The same column of the files that differ from this one only in their number."""
    mine = _NUMBERED.fullmatch(path.name)
    curves = {}
    for other in path.parent.iterdir() if mine else ():
        theirs = _NUMBERED.fullmatch(other.name)
        if not mine or not theirs or theirs[2] == mine[2] or theirs.group(1, 3) != mine.group(1, 3):
            continue
        try:
            with collect_warnings(), collect_notes():  # they concern a file that is only compared
                curves[int(theirs[2]) - int(mine[2])] = _read(other, column, unit)[0]
        except InputError as error:
            note("α²F", f"{other.name} is left out of the comparison: {error}")
    return curves


def read_smearings(path: Path, column: int = 1, unit: str | None = None) -> tuple[Curve, list[Curve]]:
    """The α²F that is asked for, and all of its smearings, itself among them. The arguments are `read_alpha2f`'s."""
    chosen, columns = _read(path, column, unit)
    others = sorted(_other_files_of_run(path, column, unit).items(), key=lambda item: item[0])
    if others:
        note("α²F", f"compared with {len(others)} more smearings in the files beside it")
    narrower = [curve for offset, curve in others if offset < 0]
    wider = [curve for offset, curve in others if offset > 0]
    return chosen, [*narrower, *columns, *wider]


def _agree(values: Sequence[float]) -> bool:
    return min(values) >= (1 - _SMEARINGS_AGREE) * max(values)


def warn_if_smearings_differ(chosen: Curve, smearings: Sequence[Curve], tc_K: Sequence[float] = ()) -> None:
    """tc_K: of each smearing, if it has been solved; zero where there is none."""
    ranges = {"λ": ([curve.coupling for curve in smearings], "")} | ({"Tc": (list(tc_K), " K")} if tc_K else {})
    if all(_agree(values) for values, _ in ranges.values()):
        return
    spans = " and ".join(
        f"{name} from {min(values):.3g} to {max(values):.3g}{unit}" for name, (values, unit) in ranges.items()
    )
    place = next(place for place, curve in enumerate(smearings) if curve is chosen)
    if 0 < place < len(smearings) - 1 and all(_agree(values[place - 1 : place + 2]) for values, _ in ranges.values()):
        advice = "The smearings on both sides of it agree with it."
    else:
        key = "`column`" if {curve.file for curve in smearings} == {chosen.file} else "file and `column`"
        advice = f"Choose the {key} at which they level off; if they do not, use finer meshes."
    warn(
        f"α²F: its {len(smearings)} smearings give {spans}. The result is that of {chosen.label}, with "
        f"λ = {chosen.coupling:.3g}. {advice}"
    )


def read_alpha2f(path: Path, column: int = 1, unit: str | None = None) -> tuple[Array, Array]:
    """Ascending energies in eV, and α²F at them; each (n,). It warns if other smearings give another λ.

    path: a file of matdyn.x, lambda.x, alpha2f.x, EPW, Elk or ABINIT, or plain columns.
    column: which one after the frequency, counted from 1.
    unit: of the frequencies, for a file that does not tell it. It must agree with one that does.
    """
    chosen, smearings = read_smearings(Path(path), column, unit)
    warn_if_smearings_differ(chosen, smearings)
    return chosen.energies, chosen.values
