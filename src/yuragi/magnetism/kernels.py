"""The inner loops of Monte Carlo. Each lane is a copy of the lattice, with its own temperature and random numbers.

Spins are rows of lanes: x, y, z of one site after another, or z alone for Ising spins. A spin that is absent from a
random alloy is zero, and stays so.
"""

from typing import NamedTuple

from yuragi._types import Array
from yuragi.numerics.jit import bare_kernel
from yuragi.numerics.lanes import (
    LANES,
    Lanes,
    fraction,
    full,
    if_below,
    inlined,
    load,
    log,
    on_circle,
    sqrt,
    store,
    uniform,
)

HEAT_BATH, OVER_RELAXATION, METROPOLIS = range(3)
_FRESH_SUM = 32  # steps, after which the energy is summed afresh, so that rounding does not build up


class Tables(NamedTuple):
    """A periodic lattice as lines of cells. Bond b from place x of a line leads to row lines[line, b] + along[x, b].

    That takes one addition more than a table of all neighbours, and almost no memory. The bonds of spin a start at
    limits[a, 0]: scalar ones forward, then backward; tensors forward, then backward; limits[a, 4] is their end.
    """

    lines: Array  # (n_lines, n_bonds)
    along: Array  # (n_places, n_bonds)
    visits: Array  # (n_places,), an order in which one update need not wait for the last
    limits: Array  # (n_spins, 5)
    line_phases: Array  # (n_lines,), with place_phases a cell's number within the period of the order
    place_phases: Array  # (n_places,)
    exchange: Array  # (n_bonds,)
    matrices: Array  # (n_bonds, 9)
    local: Array  # (n_spins, 18): μB, then the numbers of a SingleIon
    has_single_ion: bool


class Meter(NamedTuple):
    """What measures the order parameter. A row is one component of one spin."""

    patterns: Array  # (modes, rows of a period)
    parts: Array  # (modes,), the part of the order parameter that each belongs to
    room: Array  # a spare row, then the sum over all periods of each row


@inlined
def _field(tables: Tables, spins: Array, line: int, x: int, a: int, sides: int) -> tuple[Lanes, Lanes, Lanes]:
    """h = μB + Σ_j (J + T) e_j, over the forward bonds (sides = 1) or over all (2)."""
    lines, along, limits, m = tables.lines, tables.along, tables.limits, tables.matrices
    hx, hy, hz = full(tables.local[a, 0]), full(tables.local[a, 1]), full(tables.local[a, 2])
    for b in range(limits[a, 0], limits[a, sides]):
        row, J = lines[line, b] + along[x, b], tables.exchange[b]
        hx, hy, hz = hx + J * load(spins, row), hy + J * load(spins, row + 1), hz + J * load(spins, row + 2)
    for b in range(limits[a, 2], limits[a, 2 + sides]):
        row = lines[line, b] + along[x, b]
        ex, ey, ez = load(spins, row), load(spins, row + 1), load(spins, row + 2)
        hx += m[b, 0] * ex + m[b, 1] * ey + m[b, 2] * ez
        hy += m[b, 3] * ex + m[b, 4] * ey + m[b, 5] * ez
        hz += m[b, 6] * ex + m[b, 7] * ey + m[b, 8] * ez
    return hx, hy, hz


@inlined
def _ising_field(tables: Tables, spins: Array, line: int, x: int, a: int, sides: int) -> Lanes:
    h = full(tables.local[a, 2])
    for b in range(tables.limits[a, 0], tables.limits[a, sides]):
        h += tables.exchange[b] * load(spins, tables.lines[line, b] + tables.along[x, b])
    return h


@inlined
def _single_ion(k: Array, a: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """E_an of spin a. The columns of k = `Tables.local` are A by rows (3 to 11), K1, K2, K4 and its axis (15 to 17)."""
    xx, yy, zz = x * x, y * y, z * z
    along = k[a, 15] * x + k[a, 16] * y + k[a, 17] * z
    energy = k[a, 3] * xx + k[a, 7] * yy + k[a, 11] * zz + 2.0 * (k[a, 4] * x * y + k[a, 5] * x * z + k[a, 8] * y * z)
    energy += k[a, 12] * (xx * yy + yy * zz + zz * xx) + k[a, 13] * xx * yy * zz
    return energy + k[a, 14] * (along * along) * (along * along)


@inlined
def _on_cone(cosine: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
    """The x and y of a unit vector with z = cosine, at a random azimuth."""
    square = 1.0 - cosine * cosine
    radius = sqrt(if_below(square, 0.0, 0.0, square))
    c, s = on_circle(u)
    return radius * c, radius * s


@inlined
def _heat_bath(hx: Lanes, hy: Lanes, hz: Lanes, beta: Lanes, u: Lanes, v: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A direction with weight exp(β e·h): cos θ = 1 − ((−ln u)/β|h| mod 2) about h."""
    square = hx * hx + hy * hy + hz * hz
    # h is exactly zero on an isolated or compensated site, where any axis will do.
    inverse = 1.0 / sqrt(if_below(square, 1e-24, 1.0, square))
    nx, ny, nz = hx * inverse, hy * inverse, if_below(square, 1e-24, 1.0, hz * inverse)
    b = beta * square * inverse
    cosine = 1.0 - 2.0 * fraction(log(u) / (-2.0 * if_below(b, 1e-4, 1e-4, b)))
    x, y = _on_cone(cosine, v)
    # The half turn about n ± ẑ takes ±ẑ to n.
    sign = if_below(nz, 0.0, -1.0, 1.0)
    z, wz = sign * cosine, nz + sign
    scale = (nx * x + ny * y + wz * z) / (sign * wz)
    return scale * nx - x, scale * ny - y, scale * wz - z


@inlined
def _sweep_vectors(tables: Tables, spins: Array, betas: Array, seeds: Array, moves: Array) -> Lanes:
    """A sweep of each of the moves, and the change of the energy.

    With single-ion terms, heat bath and over-relaxation are only proposals.
    """
    change = full(0.0)
    state, beta = (load(seeds, 0), load(seeds, 1), load(seeds, 2), load(seeds, 3)), load(betas, 0)
    places, size = len(tables.along), len(tables.limits)
    for move in moves:
        for line in range(len(tables.lines)):
            for a in range(size):
                for x in tables.visits:
                    row = 3 * ((line * places + x) * size + a)
                    hx, hy, hz = _field(tables, spins, line, x, a, 2)
                    ex, ey, ez = load(spins, row), load(spins, row + 1), load(spins, row + 2)
                    linear = local = full(0.0)
                    if move == OVER_RELAXATION:  # e → 2 (e·h) h/h² − e, which keeps e·h
                        square = hx * hx + hy * hy + hz * hz
                        scale = if_below(square, 1e-24, 0.0, 2.0 * (ex * hx + ey * hy + ez * hz) / square)
                        nx, ny, nz = scale * hx - ex, scale * hy - ey, scale * hz - ez
                    else:
                        u, state = uniform(state)
                        v, state = uniform(state)
                        if move == HEAT_BATH:
                            nx, ny, nz = _heat_bath(hx, hy, hz, beta, u, v)
                        else:
                            nz = 2.0 * u - 1.0
                            nx, ny = _on_cone(nz, v)
                        present = if_below(ex * ex + ey * ey + ez * ez, 0.5, 0.0, 1.0)
                        nx, ny, nz = present * nx, present * ny, present * nz
                        linear = (ex - nx) * hx + (ey - ny) * hy + (ez - nz) * hz
                    if tables.has_single_ion:
                        local = _single_ion(tables.local, a, nx, ny, nz) - _single_ion(tables.local, a, ex, ey, ez)
                    rise = linear + local
                    if tables.has_single_ion or move == METROPOLIS:  # accept if u < exp(−β ΔE)
                        u, state = uniform(state)
                        odds = beta * (rise if move == METROPOLIS else local) + log(u)
                        rise = if_below(odds, 0, rise, 0.0)
                        nx, ny, nz = if_below(odds, 0, nx, ex), if_below(odds, 0, ny, ey), if_below(odds, 0, nz, ez)
                    change += rise
                    store(spins, row, nx)
                    store(spins, row + 1, ny)
                    store(spins, row + 2, nz)
    for i in range(4):
        store(seeds, i, state[i])
    return change


@inlined
def _sweep_ising(tables: Tables, spins: Array, betas: Array, seeds: Array, moves: Array) -> Lanes:
    """Metropolis flips. One in sixteen is left out: flips that cost nothing would else be certain, and could cycle."""
    state, beta = (load(seeds, 0), load(seeds, 1), load(seeds, 2), load(seeds, 3)), load(betas, 0)
    places, size = len(tables.along), len(tables.limits)
    change = full(0.0)
    for _ in moves:
        for line in range(len(tables.lines)):
            for a in range(size):
                for x in tables.visits:
                    row = (line * places + x) * size + a
                    s = load(spins, row)
                    rise = 2.0 * s * _ising_field(tables, spins, line, x, a, 2)
                    u, state = uniform(state)
                    odds = beta * if_below(rise, 0.0, 0.0, rise) + log(u * (16 / 15))
                    change += if_below(odds, 0.0, rise, 0.0)
                    store(spins, row, if_below(odds, 0.0, 0.0 - s, s))
    for i in range(4):
        store(seeds, i, state[i])
    return change


@bare_kernel
def _add_energy(tables: Tables, spins: Array, room: Array, energy: Array) -> None:
    """Add that of the whole lattice to `energy`, (LANES,). Forward bonds alone count each bond once."""
    places, size = len(tables.along), len(tables.limits)
    is_ising = len(spins) == len(tables.lines) * places * size
    for line in range(len(tables.lines)):
        total = full(0.0)
        for a in range(size):
            for x in range(places):
                site = (line * places + x) * size + a
                if is_ising:
                    total -= load(spins, site) * _ising_field(tables, spins, line, x, a, 1)
                    continue
                hx, hy, hz = _field(tables, spins, line, x, a, 1)
                ex, ey, ez = load(spins, 3 * site), load(spins, 3 * site + 1), load(spins, 3 * site + 2)
                total -= ex * hx + ey * hy + ez * hz
                if tables.has_single_ion:
                    total += _single_ion(tables.local, a, ex, ey, ez)
        store(room, 0, total)
        for lane in range(LANES):  # in double precision, line by line
            energy[lane] += room[0, lane]


@bare_kernel
def _measure(tables: Tables, spins: Array, meter: Meter, series: Array, step: int) -> None:
    """The energy follows from its change, which is in the first row of `room`; now and then it is summed afresh."""
    patterns, parts, room = meter
    if step % _FRESH_SUM:
        for lane in range(LANES):
            series[step, 0, lane] = series[step - 1, 0, lane] + room[0, lane]
    else:
        _add_energy(tables, spins, room, series[step, 0])
    places = len(tables.along)
    rows = len(spins) // (len(tables.lines) * places)  # of a cell
    for i in range(len(room)):
        store(room, i, full(0.0))
    for line in range(len(tables.lines)):
        for x in range(places):
            first = (line * places + x) * rows
            in_period = (tables.line_phases[line] + tables.place_phases[x]) * rows
            for i in range(rows):
                store(room, in_period + i + 1, load(room, in_period + i + 1) + load(spins, first + i))
    for mode in range(len(patterns)):
        amplitude = full(0.0)
        for i in range(len(room) - 1):
            amplitude += patterns[mode, i] * load(room, i + 1)
        store(room, 0, amplitude * amplitude)
        for lane in range(LANES):
            series[step, 1 + parts[mode], lane] += room[0, lane]


@bare_kernel
def run_vectors(
    tables: Tables, spins: Array, betas: Array, seeds: Array, moves: Array, meter: Meter, series: Array, measures: bool
) -> None:
    """For each step of `series`, (steps, 1 + parts, LANES): the moves; then, if it `measures`, E and each part's m².

    betas: 1/k_B T of each lane, in the lattice's unit of energy.
    seeds: the state of the random numbers, (4, LANES). It is changed in place, like the spins.
    """
    for step in range(len(series)):
        store(meter.room, 0, _sweep_vectors(tables, spins, betas, seeds, moves))
        if measures:
            _measure(tables, spins, meter, series, step)


@bare_kernel
def run_ising(
    tables: Tables, spins: Array, betas: Array, seeds: Array, moves: Array, meter: Meter, series: Array, measures: bool
) -> None:
    """As `run_vectors`."""
    for step in range(len(series)):
        store(meter.room, 0, _sweep_ising(tables, spins, betas, seeds, moves))
        if measures:
            _measure(tables, spins, meter, series, step)
