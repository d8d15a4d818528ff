"""Results as plain text."""

from collections.abc import Sequence

from tiledclass.accuracy.areas import AdjustedClass
from tiledclass.accuracy.assessment import Assessment
from tiledclass.accuracy.confusion import ClassAccuracy
from tiledclass.report.metrics import RecipeResult, SceneResult
from tiledclass.tiling.progress import duration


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


def accuracy_text(assessment: Assessment, confusion: bool = False) -> str:
    parts, figures = [], assessment.accuracy
    if figures.overall_accuracy is not None:
        parts.append(
            f"Overall accuracy {percent(figures.overall_accuracy)}, kappa {decimal(figures.kappa)}, "
            f"macro F1 {decimal(figures.macro_f1)}\n{assessment.validation.description}"
        )
    if classes := figures.classes:
        rows = [
            [c.name, c.code, percent(c.producers_accuracy), percent(c.users_accuracy), decimal(c.f1), mapped_area(c)]
            for c in classes
        ]
        parts.append(table(["class", "code", "producer's", "user's", "F1", "mapped"], rows))
    if confusion and figures.confusion and len(classes) <= 30:
        rows = [[c.name, *row] for c, row in zip(classes, figures.confusion, strict=True)]
        parts.append(table(["reference \\ map", *(c.name for c in classes)], rows))
    if adjusted := assessment.adjusted:
        areas = table(["class", "area"], [[c.name, adjusted_area(c)] for c in adjusted.classes])
        overall = f"{percent(adjusted.overall_accuracy)} ± {percent(adjusted.overall_accuracy_ci95)}"
        parts.append(f"Adjusted for error, with 95% intervals: overall accuracy {overall}\n{areas}")
    if found := assessment.detection:
        rows = [[d.name, d.reference, d.found, d.mapped, d.false] for d in found]
        parts.append(table(["class", "footprints", "found", "objects", "false"], rows))
    return "\n\n".join(parts)


def batch_text(scenes: Sequence[SceneResult]) -> str:
    rows = [[own.scene, own.state, duration(own.seconds or 0), own.cause or own.output] for own in scenes]
    return table(["scene", "state", "time", "output, or cause"], rows, left=(0, 1, 3))


def comparison_text(runs: Sequence[RecipeResult]) -> str:
    rows = [
        [run.recipe, percent(run.overall_accuracy), decimal(run.kappa), decimal(run.macro_f1), duration(run.seconds)]
        for run in runs
    ]
    return table(["recipe", "accuracy", "kappa", "macro F1", "time"], rows)


def mapped_area(entry: ClassAccuracy) -> str:
    if entry.area_m2 is None and entry.map_pixels is not None:
        return f"{entry.map_pixels:,} px"
    return hectares(entry.area_m2)


def adjusted_area(entry: AdjustedClass) -> str:
    if entry.area_m2 is None:
        return f"{entry.pixels:,.0f} ± {entry.pixels_ci95:,.0f} px"
    return f"{entry.area_m2 / 1e4:,.2f} ± {hectares(entry.area_m2_ci95)}"
