"""An evaluation as one HTML page, `html_report`, and the Matplotlib figures in it."""

import base64
import io
import warnings
from collections.abc import Mapping

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from scipy.cluster.hierarchy import dendrogram
from scipy.interpolate import RBFInterpolator
from sklearn.metrics import roc_auc_score, roc_curve

from cogmeter.eeg import Floats
from cogmeter.electrodes import positions
from cogmeter.models.card import printable
from cogmeter.pages import render_page
from cogmeter.training.evaluation.metrics import Predictions, confusion, reliability
from cogmeter.training.evaluation.results import Evaluation, Result
from cogmeter.training.report import tables
from cogmeter.training.report.plot_types import (
    CoherenceImages,
    Components,
    Dendrograms,
    Filters,
    PlotData,
    ScalpMaps,
    Waveforms,
)

# The colours and frames that the report's pictures share.

INK, ACCENT, FAINT = "#1c2530", "#17628f", "#b4c0cb"
CLASS_COLOURS = (ACCENT, "#c8560f", "#2b8463", "#8e5aa8", "#8a7414", "#566472")
DASHES = ("-", "--", "-.", ":")  # so that colour is not all that tells classes apart
WIDTH_IN = 10.0


def unit_square(axes: Axes, title: str, across: str, up: str) -> None:
    """Sets up a plot from 0 to 1 both ways, with a dotted diagonal."""
    axes.plot([0, 1], [0, 1], color=INK, linestyle=":", linewidth=0.8)
    axes.set(title=title, xlabel=across, ylabel=up, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    axes.set_aspect("equal")


def panels(
    n_panels: int, most_across: int, height_in: float, *, shares_x: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes on shared scales. `height_in` is a row's, in inches."""
    n_rows = -(-n_panels // most_across)
    figure = Figure((WIDTH_IN, 0.6 + height_in * n_rows), layout="constrained")
    n_columns = -(-n_panels // n_rows)
    grid = figure.subplots(n_rows, n_columns, sharex=shares_x, sharey=True, squeeze=False).ravel()
    for spare in grid[n_panels:]:
        spare.remove()
    for axes in grid[n_panels - n_columns : n_panels]:
        axes.tick_params(labelbottom=True)
    return figure, list(grid[:n_panels])


# The figures.

_COLOURED_RADIUS = 0.9  # of the head's radius: no colour is made up further from an electrode


def performance_figure(result: Result) -> Figure:
    """The ROC curve, the confusion matrix and the calibration of one `result`, side by side.

    If it has figures for each person, the confusion matrix is the mean over people.
    """
    figure = Figure((WIDTH_IN, 3.3), layout="constrained")
    roc, matrix, calibration = figure.subplots(1, 3, gridspec_kw={"wspace": 0.12})
    table = result.predictions
    groups = list(table.by_person().values()) if result.people else [table]
    _draw_roc(roc, groups)
    _draw_confusion(matrix, np.mean([confusion(x) for x in groups], axis=0), table.classes)
    bins = reliability(table)
    unit_square(calibration, "Calibration", "Stated probability", "Observed share")
    calibration.plot(bins.stated, bins.observed, color=ACCENT, linewidth=1)
    calibration.scatter(bins.stated, bins.observed, 8 + 300 * bins.share, ACCENT, clip_on=False)
    return figure


def draw(plot: PlotData) -> Figure:
    """Draws a plot of the signal, without its title and caption, which the page sets as text."""
    match plot:
        case ScalpMaps():
            return _scalp_maps(plot)
        case Components():
            return _components(plot)
        case Waveforms():
            return _waveforms(plot)
        case CoherenceImages():
            return _coherence_images(plot)
        case Filters():
            return filters(plot)
        case Dendrograms():
            return dendrograms(plot)


def _draw_roc(axes: Axes, groups: list[Predictions]) -> None:
    unit_square(axes, "ROC", "1 − specificity", "Sensitivity")
    grid = np.linspace(0, 1, 201)
    curves = [
        np.mean(
            [np.interp(grid, *roc_curve(side[x.truth], score)[:2]) for side, score in x.contrasts],
            axis=0,
        )
        for x in groups
    ]
    for curve in curves:
        axes.plot([0, *grid], [0, *curve], color=FAINT, linewidth=0.7)
    axes.plot([0, *grid], [0, *np.mean(curves, axis=0)], color=ACCENT, linewidth=2)


def _draw_confusion(axes: Axes, shares: Floats, classes: tuple[str, ...]) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.55 else INK
        axes.text(column, row, f"{share:.0%}", ha="center", va="center", color=colour)
    labels = [printable(name)[:14] for name in classes]
    axes.set_xticks(range(len(labels)), labels)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(title="Confusion", xlabel="Answer", ylabel="Truth")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _scalp_maps(plot: ScalpMaps) -> Figure:
    figure = Figure((WIDTH_IN, 2.6), layout="constrained")
    row = figure.subplots(1, len(plot.maps), squeeze=False)[0]
    limit = max(float(abs(values).max()) for values in plot.maps.values())
    for axes, (title, values) in zip(row, plot.maps.items(), strict=True):
        image = _draw_scalp(axes, plot.channels, values, limit)
        axes.set_title(title)
    figure.colorbar(image, ax=row, label=plot.unit, shrink=0.75)
    return figure


def _components(plot: Components) -> Figure:
    n_atoms = len(plot.scalps)
    figure = Figure((WIDTH_IN, 0.5 + 1.6 * n_atoms), layout="constrained")
    rows = figure.subplots(n_atoms, 3, squeeze=False, width_ratios=(1, 1.5, 3))
    for index, (scalp, spectrum, course) in enumerate(rows):
        values = plot.scalps[index]
        _draw_scalp(scalp, plot.channels, values, float(abs(values).max()))
        scalp.set_title(f"Atom {index + 1}")
        spectrum.plot(*plot.spectra[index], color=ACCENT)
        spectrum.set_ylabel("Weight")
        course.set_ylabel("Loading")
        for level in range(len(plot.classes)):
            own = np.where(plot.truth == level, plot.courses[index], np.nan)
            course.plot(plot.times_s, own, linewidth=0.9)
    rows[-1, 1].set_xlabel("Frequency (Hz)")
    rows[-1, 2].set_xlabel("Time (s)")
    labels = [printable(name)[:14] for name in plot.classes]
    figure.legend(rows[0, 2].lines, labels, loc="outside upper right", ncols=6, frameon=False)
    return figure


def _waveforms(plot: Waveforms) -> Figure:
    figure, grid = panels(len(plot.channels), 2, 2.3)
    times_ms = 1000 * plot.times_s
    for column, axes in enumerate(grid):
        for row in range(len(plot.n_trials)):
            mean, margin = plot.means_uv[row, column], plot.margins_uv[row, column]
            colour, dashes = CLASS_COLOURS[row % len(CLASS_COLOURS)], DASHES[row % len(DASHES)]
            axes.fill_between(
                times_ms, mean - margin, mean + margin, color=colour, alpha=0.18, lw=0
            )
            axes.plot(times_ms, mean, color=colour, linestyle=dashes, linewidth=1.6)
        axes.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        axes.axvline(0, color=FAINT, linewidth=0.8, zorder=0)
        axes.set_title(plot.channels[column], loc="left", fontweight="bold")
        axes.margins(x=0)
    labels = [f"{printable(name)[:24]} ({n:,} trials)" for name, n in plot.n_trials.items()]
    lines = grid[0].lines[: len(labels)]
    figure.legend(lines, labels, loc="outside upper right", ncols=4, frameon=False)
    figure.supxlabel("Time from the marker (ms)", fontsize="medium")
    figure.supylabel("Amplitude (µV)", fontsize="medium")
    return figure


def _coherence_images(plot: CoherenceImages) -> Figure:
    figure, grid = panels(len(plot.images), 3, 2.6)
    # A scale stretched to fit would make noise look like a response.
    top = max(plot.chance + 0.2, *(float(image.max()) for image in plot.images.values()))
    for axes, (name, image) in zip(grid, plot.images.items(), strict=True):
        mesh = axes.pcolormesh(
            plot.times_s, plot.frequencies_hz, image, cmap="magma", rasterized=True
        )
        mesh.set_clim(plot.chance, top)
        axes.set_title(printable(name)[:24], loc="left", fontweight="bold")
    figure.colorbar(mesh, ax=grid, label="Phase coherence", pad=0.02)
    figure.supxlabel("Time from the marker (s)", fontsize="medium")
    figure.supylabel("Frequency (Hz)", fontsize="medium")
    return figure


def _draw_scalp(axes: Axes, channels: tuple[str, ...], values: Floats, limit: float) -> AxesImage:
    """Seen from above, nose up, with the ears' level as the outline."""
    x, y, z = positions(channels).T
    radius, angle = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2), np.arctan2(y, x)
    points = (radius * [np.cos(angle), np.sin(angle)]).T
    edge = max(1.0, float(radius.max()) + 0.05)
    steps = np.linspace(-edge, edge, 120)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1)
    field = RBFInterpolator(points, values, kernel="linear")(grid.reshape(-1, 2))
    nearest = np.linalg.norm(grid[:, :, None] - points, axis=-1).min(axis=-1)
    image = axes.imshow(
        field.reshape(nearest.shape),
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        alpha=np.clip((_COLOURED_RADIUS - nearest) / 0.25, 0, 1),
        origin="lower",
        extent=(-edge, edge, -edge, edge),
        interpolation="bilinear",
    )
    image.set_clip_path(Circle((0, 0), edge, transform=axes.transData))
    axes.add_patch(Circle((0, 0), 1, fill=False, color=INK, linewidth=1))
    axes.plot([-0.13, 0, 0.13], [0.99, 1.13, 0.99], color=INK, linewidth=1)
    axes.scatter(points[:, 0], points[:, 1], 9, INK, edgecolors="white", linewidths=0.4)
    axes.set(xlim=(-edge - 0.05, edge + 0.05), ylim=(-edge - 0.05, edge + 0.17))
    axes.set_axis_off()
    return image


# The pictures that only a report on resting sittings has.


def steps_roc(results: Mapping[str, Result]) -> Figure:
    """Draws the ROC curves of all results together, for each step of a screening.

    All have the same classes. One panel sets the first class against the others. With three classes
    or more, a second sets the last class against those in between.
    """
    classes = [printable(x)[:20] for x in next(iter(results.values())).predictions.classes]
    titles = [f"{classes[0]} against {classes[1] if len(classes) == 2 else 'the others'}"]
    if len(classes) > 2:
        titles.append(f"{', '.join(classes[1:-1])[:30]} against {classes[-1]}")
    figure = Figure((WIDTH_IN, 4.2), layout="constrained")
    row = figure.subplots(1, len(titles), squeeze=False)[0]
    for step, (axes, title) in enumerate(zip(row, titles, strict=True)):
        unit_square(axes, title, "1 − specificity", "Sensitivity")
        for index, (name, result) in enumerate(results.items()):
            table = result.predictions[result.predictions.truth >= step]
            stated, first_positive = table.probabilities_or_chance, len(classes) - 1 if step else 1
            score = stated[:, first_positive:].sum(axis=1) / (stated[:, step:].sum(axis=1) + 1e-30)
            is_positive = table.truth >= first_positive
            axes.plot(
                *roc_curve(is_positive, score)[:2],
                color=CLASS_COLOURS[index % len(CLASS_COLOURS)],
                linestyle=DASHES[index % len(DASHES)],
                label=f"{name}, {roc_auc_score(is_positive, score):.2f}",
            )
        axes.legend(
            loc="lower right",
            edgecolor="none",
            fontsize="small",
            title="Recipe and AUC",
            alignment="left",
        )
    return figure


def filters(plot: Filters) -> Figure:
    """One step's reference filters in a row, and its characteristic filters below them.

    Each is (n_bands, n_regions). The panels of a row share one colour scale.
    """
    n_across = max(len(plot.references), len(plot.characteristic), 3)
    figure = Figure((WIDTH_IN, 5.6), layout="constrained")
    above, below = figure.subplots(2, n_across, squeeze=False)
    top = max(float(x.max()) for x in plot.references.values())
    for axes, (name, shares) in zip(above, plot.references.items(), strict=False):
        _draw_filter(axes, plot, f"Mean of {printable(name)[:20]}", shares, (0, top))
    top = float(abs(plot.characteristic).max())
    for index, weights in enumerate(plot.characteristic):
        _draw_filter(below[index], plot, f"Component {index + 1}", weights, (-top, top))
    for spare in (*above[len(plot.references) :], *below[len(plot.characteristic) :]):
        spare.set_axis_off()
    return figure


def _draw_filter(
    axes: Axes, plot: Filters, title: str, values: Floats, limits: tuple[float, float]
) -> None:
    is_signed = limits[0] < 0
    axes.imshow(values, cmap="RdBu_r" if is_signed else "Blues", clim=limits, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        text = f"{value:z.2f}".replace("-", "−") if is_signed else f"{value:.0%}"
        colour = "white" if abs(value) > 0.6 * limits[1] else INK
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    regions = [name.replace(" ", "\n") for name in plot.regions]
    axes.set_xticks(range(len(regions)), regions, fontsize="x-small")
    axes.set_yticks(range(len(plot.bands)), plot.bands)
    axes.set_title(title, loc="left", fontweight="bold")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def dendrograms(plot: Dendrograms) -> Figure:
    """One tree of the bands for each group, from its linkage matrix, (n_bands - 1, 4)."""
    figure, row = panels(len(plot.trees), 3, 2.2, shares_x=False)
    for axes, (name, tree) in zip(row, plot.trees.items(), strict=True):
        labels = list(plot.bands)
        dendrogram(tree, labels=labels, ax=axes, link_color_func=lambda _: ACCENT, leaf_font_size=9)
        axes.set_title(printable(name)[:24], loc="left", fontweight="bold")
    row[0].set_ylim(0, 1.05 * max(float(tree[:, 2].max()) for tree in plot.trees.values()))
    figure.supylabel("Distance", fontsize="medium")
    return figure


# The page.

_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8794a1",
    "text.parse_math": False,  # labels are the user's text
    "svg.hashsalt": "cogmeter",  # so that equal results give equal files
}


def html_report(evaluation: Evaluation) -> str:
    """Writes an evaluation as one HTML page that needs no other file and runs no script.

    Parameters
    ----------
    evaluation
        From `evaluate`. With `exhibits=True` there, the page also has plots of the signal, such as
        scalp maps and averaged responses.

    Returns
    -------
    str
        The page, with each person's figures and verdict, ROC curves, confusion and calibration.
        Save it as UTF-8. Equal evaluations give equal pages.
    """
    is_screening = tables.is_screening(evaluation)
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        performance = {x: _data_url(performance_figure(y)) for x, y in evaluation.results.items()}
        plots = [(x, _data_url(draw(x))) for x in evaluation.exhibits]
        steps = _data_url(steps_roc(evaluation.results)) if is_screening else None
    values = {
        "evaluation": evaluation,
        "performance": performance,
        "plots": plots,
        "is_screening": is_screening,
        "steps": steps,
        "units": {name: _units(result) for name, result in evaluation.results.items()},
        "tables": tables,
    }
    return render_page("training/report/report.html.jinja", values)


def _units(result: Result) -> str:
    """Where markers are the classes, each trial or group stands for a block of its own."""
    table = result.predictions
    pairs = set(zip(table.person, table.block, strict=True))
    return "Estimates" if len(pairs) == len(table.block) else "Blocks"


def _data_url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
