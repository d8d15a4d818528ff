"""The self-contained pages."""

from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from tiledclass.report import text
from tiledclass.tiling.progress import duration


def _render(template: str, **values: Any) -> str:
    pages = Environment(
        loader=PackageLoader("tiledclass.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        f.__name__: f for f in (text.percent, text.decimal, text.mapped_area, text.adjusted_area, duration)
    }
    pages.filters["count"] = "{:,}".format
    return pages.get_template(template).render(**values)


def _surface(search: dict[str, Any] | None, chosen: dict[str, Any]) -> dict[str, Any] | None:
    """C against gamma, each cell showing its best over the other parameters."""
    if not search:
        return None
    best: dict[tuple[float, float], dict[str, Any]] = {}
    for cell in sorted(search["cells"], key=lambda cell: -cell["behind"]):
        shown = {"accuracy": search["accuracy"] - cell["behind"], "heat": min(max(1 - cell["behind"] / 0.1, 0), 1)}
        best[cell["C"], cell.get("gamma", 0)] = cell | shown
    costs, gammas = (sorted({key[axis] for key in best}) for axis in (0, 1))
    return {"costs": costs, "gammas": gammas, "cells": best, "chosen": (chosen["C"], chosen.get("gamma", 0))}


def report_page(metrics: dict[str, Any], pictures: dict[str, Any]) -> str:
    return _render(
        "report.html", m=metrics, pictures=pictures, surface=_surface(metrics["search"], metrics["parameters"])
    )


def comparison_page(runs: Sequence[dict[str, Any]]) -> str:
    return _render("compare.html", runs=runs)
