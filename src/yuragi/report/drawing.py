"""The look that all figures share. Matplotlib is imported only when something is drawn."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which people with colour blindness tell apart; lines and markers differ too, for grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (6, 3)), (0, (1, 3)))
MARKERS = "os^Dv<>"
GREY, SHADE = "#666e7a", "#d8dde5"
SIGNED = "cividis"  # grey at zero, and lighter throughout, so that signs survive in grey print


class Section(NamedTuple):
    title: str
    caption: str
    figure: Any = None
    rows: Sequence[dict[str, Any]] = ()  # a table, whose first row's keys are its header


@contextmanager
def drawing_style() -> Iterator[None]:
    import matplotlib
    from matplotlib.rcsetup import cycler

    style: Any = {
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.prop_cycle": cycler(color=COLOURS, linestyle=LINES),
        "legend.framealpha": 0.85,  # in a frame, a marker of the legend is not taken for a point
        "legend.edgecolor": SHADE,
        "legend.fontsize": 9,
        "text.usetex": False,
        "figure.autolayout": False,
        "figure.constrained_layout.use": False,
        "xtick.direction": "in",
        "ytick.direction": "in",
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in Japanese is still whole in the tables
        yield


def panels(columns: int = 1, height: float = 3.4, **options: Any) -> tuple["Figure", list[Any]]:
    """A figure and its row of axes."""
    from matplotlib.figure import Figure

    figure = Figure((min(4.8 * columns + 0.8, 10), height), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False, **options)[0])


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics or as a legend entry to hide."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def png(figure: "Figure") -> bytes:
    for axes in figure.axes:
        axes.minorticks_off()  # those of a logarithmic axis take longer to draw than all the rest
    if engine := figure.get_layout_engine():  # left to savefig, the layout would cost a second drawing
        engine.execute(figure)
        figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def bar_chart(values: dict[str, float], name: str) -> "Figure":
    """Horizontal bars from the top down, blue where positive and orange where negative."""
    figure, (axes,) = panels(1, 0.9 + 0.26 * len(values))
    figure.set_figwidth(8)
    bars = axes.barh(
        range(len(values)), list(values.values()), color=[COLOURS[int(value < 0)] for value in values.values()]
    )
    axes.bar_label(bars, [f"{round(value, 9) + 0:+.3g}" for value in values.values()], padding=3, fontsize=8)
    axes.set_yticks(range(len(values)), map(literal, values))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.margins(x=0.15, y=0.02)
    axes.use_sticky_edges = False
    axes.invert_yaxis()
    axes.set_xlabel(name)
    return figure


def with_error(value: float, error: float | None) -> str:
    """To the second digit of the error."""
    if not error:
        return f"{value:.5g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 9)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def vector(values: Sequence[float]) -> str:
    return f"[{', '.join(f'{round(x, 4) + 0:g}' for x in values)}]"
