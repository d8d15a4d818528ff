"""What a search reports. It stands apart so that reports load no compiled kernel."""

from typing import TypedDict


class SearchRecord(TypedDict):
    samples: int
    folds: int
    cells: list[dict[str, float]]  # each one's parameters, accuracy, folds run, and lag behind the best
    accuracy: float
    on_edge: list[str]
