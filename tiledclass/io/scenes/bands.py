"""The bands of a scene's files: their names and nodata, and which of them are used."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.io.scenes.band_names import numbered, vendor_number
from tiledclass.io.scenes.entries import name_of
from tiledclass.io.scenes.parts import mosaic
from tiledclass.io.scenes.scene import Band
from tiledclass.io.scenes.scene_file import SceneFile
from tiledclass.io.settings import SceneSettings
from tiledclass.tiling.tiles import Box


class UnknownSceneBand(InputError):
    pass


def _distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [name if name and counts[name] == 1 else numbered(i + 1) for i, name in enumerate(names)]


def bands_of(groups: Sequence[Sequence[SceneFile]], together: bool) -> list[Band]:
    found = [(parts[0], layer, index) for parts in groups for layer in [mosaic(parts)] for index in layer.indexes]
    names = [file.facts[index - 1].name for file, _, index in found]
    names = ["nir" if name == "nir_narrow" and "nir" not in names else name for name in names]
    plain = _distinct([file.plain_names[index - 1] for file, _, index in found])
    every = []
    for number, ((file, layer, index), name) in enumerate(zip(found, _distinct(names), strict=True), 1):
        facts, own = file.facts[index - 1], layer.band(index, file.dtypes[index - 1])
        own = replace(own, together=tuple(i for i in layer.indexes if i != layer.alpha)) if together else own
        facts = replace(facts, number=facts.number or vendor_number(name))
        aliases = tuple(dict.fromkeys(filter(None, (facts.number, plain[number - 1], facts.name))))
        every.append(Band(name, number, name, own, facts, file.product, aliases))
    return every


def find_band(every: Sequence[Band], key: int | str) -> Band | None:
    """By name or position; else by its number on the sensor, or another name that is its alone."""
    word = str(key).strip().lower()
    for matches in (
        [band for band in every if word in (band.name.lower(), str(band.number))],
        [band for band in every if word in band.aliases],
        [band for band in every if vendor_number(word) in band.aliases],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def require_band(where: str, every: Sequence[Band], key: int | str) -> Band:
    if (band := find_band(every, key)) is None:
        raise UnknownSceneBand(
            f"{where} has no band '{key}'. {suggest(key, [b.name for b in every])} Numbers from 1 to "
            f"{len(every)} work too."
        )
    return band


def pick(where: str, every: Sequence[Band], wanted: dict[str, int | str] | list[int | str] | None) -> list[Band]:
    """With none `wanted`, all but alpha. A band keeps the name that it is asked for by."""
    if wanted is None:
        return [band for band in every if band.layer.indexes != (band.layer.alpha,)]
    bands = []
    for name, key in wanted.items() if isinstance(wanted, dict) else [("", key) for key in wanted]:
        band, word = require_band(where, every, key), str(key).strip().lower()
        bands.append(replace(band, name=name.lower() or (word if word in band.aliases else band.name)))
    if len({band.name for band in bands}) < len(bands):
        raise UnknownSceneBand(f"a band is named twice in {listing(band.name for band in bands)}. Name each once.")
    # A band chosen as data is no mask.
    as_data = {band.layer.raster for band in bands if band.layer.indexes == (band.layer.alpha,)}
    return [replace(b, layer=replace(b.layer, alpha=None)) if b.layer.raster in as_data else b for b in bands]


def usual_bands(
    where: str,
    every: Sequence[Band],
    groups: Sequence[Sequence[SceneFile]],
    flags: Collection[int],
    asked: Collection[str],
) -> list[Band]:
    """The measured bands that hold data, and those that the recipe has `asked` for. `flags` are band numbers."""
    files = {parts[0].bands.raster: parts[0] for parts in groups}
    unasked = [band for band in pick(where, every, None) if not set(asked) & {band.name, *band.aliases}]
    measured = [band for band in unasked if band.facts.measured and band.number not in flags]
    listed = [band for band in measured if band.layer.indexes[0] in files[band.layer.raster].bad]
    causes = {
        "hold quality flags and no measurements": [
            band
            for band in unasked
            if not band.facts.measured
            and (files[band.layer.raster].listed or not band.product)
            and band.number not in flags
        ],
        "are in the header's list of bad bands": listed,
        "are empty": _empty([band for band in measured if band not in listed]),
    }
    for cause, bands in causes.items():
        if bands:
            names = listing((band.name for band in bands), 40)
            warn(f"These bands of {where} {cause}, so they are left out: {names}. scene.bands chooses otherwise.")
    dropped = {band.number for band in unasked} - {band.number for band in measured}
    dropped |= {band.number for bands in causes.values() for band in bands}
    if not (kept := [band for band in pick(where, every, None) if band.number not in dropped]):
        raise InputError(
            f"{where} holds only {listing(b.name for b in every)}, and no image. Give the image as the scene."
        )
    return kept


def _empty(bands: Sequence[Band]) -> list[Band]:
    """Those without a valid pixel, unless all are. A glance clears most, and only the rest are read through."""
    doubtful = [
        b for b in bands if not b.layer.raster.slow and (b.layer.nodata[0] is not None or "float" in b.layer.dtype)
    ]
    for y, x in np.array([(2, 2), (1, 1), (3, 3), (1, 3), (3, 1)]) / 4 if len(bands) > 1 else ():
        spots = [(int(y * band.layer.grid.height), int(x * band.layer.grid.width)) for band in doubtful]
        doubtful = [b for b, (i, j) in zip(doubtful, spots, strict=True) if _lacks_data(b, Box(i, j, i + 1, j + 8))]
    empty = [
        band
        for band in (doubtful if len(bands) > 1 else ())
        if all(_lacks_data(band, block) for block in band.layer.grid.tiling(1024))
    ]
    return empty if len(empty) < len(bands) else []


def _lacks_data(band: Band, box: Box) -> bool:
    return bool(np.isnan(band.layer.read_own(box)).all())


def with_nodata(every: list[Band], settings: SceneSettings) -> list[Band]:
    given = settings.nodata
    if not isinstance(given, dict):
        measured = [band for band in every if band.facts.measured]
        own = {(b.layer.raster.path, b.layer.nodata[0]) for b in measured if b.layer.nodata[0] not in (None, given)}
        if (
            given is not None
            and len({band.layer.raster for band in measured}) > 1
            and (lost := sorted(p for p in own if p[1] == p[1]))
        ):
            files = listing(f"{path} ({value:g})" for path, value in lost)
            example = f"{{{name_of(every[0].layer.raster.path)}: {given:g}}}"
            warn(f"scene.nodata {given:g} overrides the nodata of {files}. To set it for one file, write {example}.")
        return every if given is None else [replace(b, layer=replace(b.layer, nodata=(given,))) for b in every]
    named = {name: {band.number} for band in every for name in band.aliases if find_band(every, name) is band}
    named |= {band.name: {band.number} for band in (*every, *pick(settings.path[0], every, settings.bands))}
    for band in every:
        for key in (str(band.number), *(name_of(raster.path).lower() for raster in band.layer.rasters)):
            named.setdefault(key, set()).add(band.number)
    values: dict[int, float] = {}
    for key, value in given.items():
        if (numbers := named.get(name_of(key).lower())) is None:
            raise InputError(
                f"scene.nodata names '{key}', which is no file or band of the scene. {suggest(key, named)}"
            )
        values |= dict.fromkeys(numbers, value)
    return [replace(b, layer=replace(b.layer, nodata=(values[b.number],))) if b.number in values else b for b in every]
