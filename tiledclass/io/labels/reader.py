"""Labels of any form, read as class indices on the scene's grid."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.io.files import require
from tiledclass.io.grid import Grid, parse_crs
from tiledclass.io.labels.class_rasters import ClassRaster, open_class_raster
from tiledclass.io.labels.class_values import (
    Value,
    classes_of,
    clean,
    find_field,
    guess_field,
    identity,
    names_a_class,
    names_the_truth,
)
from tiledclass.io.labels.shapes import UNLABELLED, Shapes, place
from tiledclass.io.labels.vector_layer import VectorLayer
from tiledclass.io.labels.vectors import TABLES, is_vector, read_layers, vector_files
from tiledclass.io.settings import LabelSource
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class Labels:
    path: str
    source: Shapes | ClassRaster
    values: list[Value]  # the classes, as the file has them
    files: list[str]
    colors: dict[Value, str] = field(default_factory=dict)
    names: dict[Value, str] = field(default_factory=dict)
    class_field: str | None = None
    fields: list[str] = field(default_factory=list)
    flaws: dict[str, int] = field(default_factory=dict)  # features dropped or repaired, by cause
    background: int | None = None
    layers: list[str] = field(default_factory=list)

    def touches(self, box: Box) -> bool:
        return self.background is not None or not isinstance(self.source, Shapes) or len(self.source.near(box)) > 0

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's index in `values` (or UNLABELLED, or CONFLICT), and the vector part it came from (or -1)."""
        if isinstance(self.source, Shapes):
            index, part = self.source.burn(box)
        else:
            index, part = self.source.read(box), np.full(box.shape, -1, np.int32)
        if self.background is not None:
            index[index == UNLABELLED] = self.background
        return index, part

    def areas(self, parts: np.ndarray) -> np.ndarray:
        """The parts that are polygons or lines; -1 for points and for raster pixels."""
        if not isinstance(self.source, Shapes):
            return parts
        return np.where((parts >= 0) & (self.source.dimensions[parts] > 0), parts, -1)


def open_labels(settings: LabelSource, grid: Grid, key: str = "labels", usual_field: str | None = None) -> Labels:
    """`key` names the recipe's block in messages. `usual_field` is taken if the file has it."""
    path = str(require(str(settings.path), f"{key} file"))
    crs = parse_crs(settings.crs, f"{key}.crs") if settings.crs else None
    if is_vector(path):
        labels = _open_vector(path, settings, crs, grid, key, usual_field)
    else:
        source, values, files, colors, names = open_class_raster(path, settings.nodata, crs, grid, key)
        labels = Labels(path, source, values, files, colors, names)
    if (background := clean(settings.background)) is None:
        return labels
    values = labels.values + [background] * (identity(background) not in map(identity, labels.values))
    return replace(labels, values=values, background=[identity(v) for v in values].index(identity(background)))


def _class_column(
    path: str, layers: list[VectorLayer], settings: LabelSource, key: str, usual: str | None
) -> tuple[str | None, list[Any]]:
    names = dict.fromkeys(name for layer in layers for name in layer.fields)
    fields = {n: [v for one in layers for v in one.fields.get(n, [None] * len(one.geometries))] for n in names}
    by_layer = [layer.name for layer in layers for _ in layer.geometries]
    if settings.field:
        chosen: str | None = find_field(path, fields, settings.field, key)
    elif usual in fields and not (key == "validation" and any(map(names_the_truth, set(fields) - {usual}))):
        chosen = usual
    elif len(layers) > 1:
        return _class_of_layers(path, layers, fields, by_layer, key)
    else:
        chosen = guess_field(path, fields, key)
        if chosen and len(fields) > 1 and not (names_a_class(chosen) or names_the_truth(chosen)):
            warn(f"The classes of {path} are taken from its field '{chosen}'. If that is wrong, set {key}.field.")
    if chosen is None:
        if key == "labels" and settings.background is None:
            raise InputError(
                f"No field of {path} looks like a class; it has: {listing(fields) or 'none'}. "
                "Name one with labels.field. "
                "If these are footprints of one class, name everything else with labels.background."
            )
        return None, by_layer
    mixed = [one for one in layers if len({identity(v) for v in one.fields.get(chosen, [])} - {None}) > 1]
    if len(layers) > 1 and mixed:
        raise _which_layer(path, layers, key)
    return chosen, fields[chosen]


def _class_of_layers(
    path: str, layers: list[VectorLayer], fields: dict[str, list[Any]], by_layer: list[Any], key: str
) -> tuple[str | None, list[Any]]:
    """One layer for each class, unless a layer has classes of its own."""
    for layer in layers:
        name = guess_field(path, layer.fields, key, identifiers=False)
        if name and len({identity(value) for value in layer.fields[name]} - {None}) > 1:
            raise _which_layer(path, layers, key)
    chosen = guess_field(path, fields, key, identifiers=False)
    own = [{identity(value) for value in layer.fields.get(chosen or "", [None])} for layer in layers]
    if chosen and all(len(values) == 1 and None not in values for values in own) and len(set().union(*own)) > 1:
        return chosen, fields[chosen]
    warn(f"Each layer of {path} is taken as one class: {listing(layer.name for layer in layers)}.")
    return None, by_layer


def _which_layer(path: str, layers: list[VectorLayer], key: str) -> InputError:
    return InputError(f"{path} has several layers: {listing(one.name for one in layers)}. Choose one with {key}.layer.")


def _open_vector(path: str, settings: LabelSource, crs: str | None, grid: Grid, key: str, usual: str | None) -> Labels:
    import shapely

    layers = read_layers(path, settings.layer, settings.encoding)
    chosen, raw = _class_column(path, layers, settings, key, usual)
    if any(isinstance(value, list | np.ndarray) or (isinstance(value, float) and value % 1 > 0) for value in raw):
        raise InputError(f"The field '{chosen}' of {path} holds fractions or lists, not classes. Set {key}.field.")
    values, indices = classes_of(path, raw, None if settings.nodata == "none" else settings.nodata)
    flaws, parts, owners, first = Counter[str](), [], [], 0
    for layer in layers:
        own_parts, own_owners, repaired = place(path, layer.geometries, crs or layer.crs, grid)
        parts.append(own_parts)
        owners.append(own_owners + first)
        first += len(layer.geometries)
        flaws["geometry repaired"] += repaired
        flaws["empty geometry"] += len(layer.geometries) - len(np.unique(own_owners))
    part_labels = np.array(indices, np.int32)[np.concatenate(owners)]
    flaws["no class value"] = indices.count(-1)
    kept = np.concatenate(parts)[part_labels >= 0]
    if not len(kept):
        raise InputError(f"No feature of {path} has both a class and a geometry. Fill in the field '{chosen}'.")
    if not shapely.intersects(kept, shapely.box(0, 0, grid.width, grid.height)).any():
        x, y = grid.to_world(np.array([0.0, grid.width]), np.array([0.0, grid.height]))
        span = ", ".join(f"{edge:.10g}" for edge in shapely.total_bounds(layers[0].geometries))
        raise InputError(
            f"The labels in {path} all lie off the scene. They span ({span}), and the scene ({x.min():.10g}, "
            f"{y.min():.10g}, "
            f"{x.max():.10g}, {y.max():.10g}). Check that they belong together, that x and y are not swapped, "
            f"and {key}.crs."
        )
    shapes = Shapes.of(kept, part_labels[part_labels >= 0], grid)
    fields = list(dict.fromkeys(name for layer in layers for name in layer.fields))
    return Labels(
        path,
        shapes,
        values,
        vector_files(path),
        class_field=chosen,
        fields=fields,
        flaws=dict(+flaws),
        layers=[] if path.lower().endswith(TABLES) else [layer.name for layer in layers],
    )
