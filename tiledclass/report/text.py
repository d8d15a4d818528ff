"""Results as plain text."""

import csv
import io
from collections.abc import Sequence

from tiledclass.accuracy.areas import AdjustedClass
from tiledclass.accuracy.assessment import Assessment
from tiledclass.accuracy.confusion import ClassAccuracy
from tiledclass.io.labels.legend import MapClass
from tiledclass.report.metrics import RecipeResult, SceneResult
from tiledclass.tiling.progress import duration

AREA_COLUMNS = ("code", "name", "pixels", "hectares", "share")


def percent(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.1f}%"


def decimal(value: float | None) -> str:
    return "-" if value is None else f"{value:z.3f}"


def hectares(square_metres: float | None) -> str:
    return "-" if square_metres is None else f"{square_metres / 1e4:,.2f} ha"


def size(count: float) -> str:
    unit = next((u for u in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if count >= u[1]), ("kB", 1e3))
    return f"{count / unit[1]:,.1f} {unit[0]}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    aligned = (
        [c.ljust(w) if i in left else c.rjust(w) for i, (c, w) in enumerate(zip(row, widths, strict=True))]
        for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def interval(ends: tuple[float, float]) -> str:
    return f"{percent(ends[0])} to {percent(ends[1])}"


def explain_headline(assessment: Assessment) -> str:
    figures = assessment.shown
    others = f"kappa {decimal(figures.kappa)}, macro F1 {decimal(figures.macro_f1)}"
    if assessment.weighted:
        return f"All figures are weighted by the area of each class on the map: {others}."
    if not assessment.area_weighted:
        return f"That counts every labelled pixel alike: {others}."
    plain = percent(figures.overall_accuracy)
    return f"That is weighted to the map's areas. Counting every labelled pixel alike gives {plain}, {others}."


def map_accuracy(run: RecipeResult) -> str:
    if run.area_weighted_low is None or run.area_weighted_high is None:
        return "-"
    return f"{percent(run.area_weighted)} ({interval((run.area_weighted_low, run.area_weighted_high))})"


def lag(run: RecipeResult) -> str:
    if run.behind_low is None or run.behind_high is None:
        return "the best on the labels" if run.best else "too few labels to tell"
    ends = f"{100 * run.behind_low:z.1f} to {100 * run.behind_high:z.1f} points"
    return f"{ends}: {'clearly worse' if run.behind_low > 0 else 'no clear difference'}"


def accuracy_text(assessment: Assessment, confusion: bool = False) -> str:
    parts, figures = [], assessment.shown
    if headline := assessment.headline:
        title = "Agreement with the training labels" if assessment.of_training else "Overall accuracy"
        first = f"{title} {percent(headline[0])}" + f" (95% interval {interval(headline[1])})" * (
            not assessment.of_training
        )
        parts.append("\n".join([first, explain_headline(assessment), assessment.validation.description]))
    parts += [str(assessment.scenes)] * bool(assessment.scenes)
    if classes := figures.classes:
        rows = [
            [
                c.name,
                c.code,
                percent(c.producers_accuracy),
                percent(c.users_accuracy),
                decimal(c.f1),
                units,
                mapped_area(c),
            ]
            for c, units in zip(classes, assessment.units, strict=True)
        ]
        parts.append(table(["class", "code", "producer's", "user's", "F1", "places", "mapped"], rows))
    if confusion and figures.confusion and len(classes) <= 30:
        rows = [[c.name, *row] for c, row in zip(classes, figures.confusion, strict=True)]
        parts.append(table(["reference \\ map", *(c.name for c in classes)], rows))
    if adjusted := assessment.adjusted:
        areas = table(["class", "area"], [[c.name, adjusted_area(c)] for c in adjusted.classes])
        parts.append(f"Areas adjusted for error, with 95% intervals:\n{areas}")
    if found := assessment.detection:
        rows = [[d.name, d.reference, d.found, d.mapped, d.false] for d in found]
        parts.append(table(["class", "footprints", "found", "objects", "false"], rows))
    return "\n\n".join([*parts, "\n".join(map(str, assessment.readings))]).strip()


def batch_text(scenes: Sequence[SceneResult]) -> str:
    rows = [[own.scene, own.state, duration(own.seconds or 0), own.cause or own.output] for own in scenes]
    changed = [f"{own.scene}: {done['description']}" for own in scenes if (done := own.normalization) and done["gains"]]
    flagged = [f"Flagged: {own.scene}, as {flag}." for own in scenes for flag in own.flags]
    parts = [table(["scene", "state", "time", "output, or cause"], rows, left=(0, 1, 3)), "\n".join(changed + flagged)]
    return "\n\n".join(parts).rstrip()


def area_rows(legend: Sequence[MapClass], areas: Sequence[int], pixel_area: float | None) -> list[list[object]]:
    """In AREA_COLUMNS."""
    return [
        [
            entry.code,
            entry.name,
            pixels,
            pixel_area and round(pixels * pixel_area / 1e4, 6),
            round(pixels / sum(areas), 6),
        ]
        for entry, pixels in zip(legend, areas, strict=False)
    ]


def csv_text(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A spreadsheet would run a text that begins like a formula, so such a text gets an apostrophe."""
    writer = csv.writer(stream := io.StringIO())
    for row in (header, *rows):
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row
        )
    return stream.getvalue()


def comparison_text(runs: Sequence[RecipeResult]) -> str:
    rows = [
        [
            run.recipe,
            map_accuracy(run),
            percent(run.overall_accuracy),
            decimal(run.kappa),
            decimal(run.macro_f1),
            duration(run.seconds),
            lag(run),
        ]
        for run in runs
    ]
    return table(
        [
            "recipe",
            "of the map (95% interval)",
            "of the labels",
            "kappa",
            "macro F1",
            "time",
            "behind the best (95% interval)",
        ],
        rows,
        left=(0, 6),
    )


def mapped_area(entry: ClassAccuracy) -> str:
    if entry.area_m2 is None and entry.map_pixels is not None:
        return f"{entry.map_pixels:,} px"
    return hectares(entry.area_m2)


def adjusted_area(entry: AdjustedClass) -> str:
    if entry.area_m2 is None:
        return f"{entry.pixels:,.0f} ± {entry.pixels_ci95:,.0f} px"
    return f"{entry.area_m2 / 1e4:,.2f} ± {hectares(entry.area_m2_ci95)}"
