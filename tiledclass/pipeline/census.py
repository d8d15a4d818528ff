"""One pass over the labels: count what is usable, and draw samples and validation pixels by position."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.io.archive import Archive
from tiledclass.io.files import content_digest, fingerprint
from tiledclass.io.labels import Labels
from tiledclass.io.legend import MapClass, find_class
from tiledclass.io.scene import Scene
from tiledclass.io.shapes import CONFLICT, Shapes
from tiledclass.learn import sampling
from tiledclass.learn.sampling import PATCH, POINT, position_hash
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.plan import Plan
from tiledclass.tiling.tiles import Box

_FATES = ("shapes_used", "shapes_over_nodata", "shapes_off_scene", "shapes_without_a_pixel")


@dataclass(frozen=True, eq=False)
class Ground:
    """A scene's labels, in the legend's terms."""

    number: int
    scene: Scene
    labels: Labels
    classes: np.ndarray  # the legend's index for each of the labels' values, or -1
    seed: int

    @classmethod
    def of(cls, number: int, scene: Scene, labels: Labels, legend: Sequence[MapClass], seed: int) -> "Ground":
        found = [find_class(legend, value, by=["value"]) for value in labels.values]
        return cls(number, scene, labels, np.array([-1 if index is None else index for index in found]), seed)

    @property
    def blocks(self) -> list[Box]:
        return [block for block in self.scene.blocks if self.labels.touches(block)]

    def points(
        self, block: Box, y: np.ndarray, x: np.ndarray, index: np.ndarray, parts: np.ndarray, keys: np.ndarray
    ) -> np.ndarray:
        """For positions within the block."""
        rows = np.zeros(len(y), POINT)
        rows["scene"], rows["y"], rows["x"], rows["key"] = self.number, y + block.top, x + block.left, keys
        rows["label"], rows["group"] = self.classes[index[y, x]], self.labels.areas(parts[y, x])
        return rows

    def keys(self, block: Box, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return position_hash(self.number, y + block.top, x + block.left, self.seed)


@dataclass(frozen=True)
class Census:
    legend: list[MapClass]  # the classes that have usable pixels
    samples: np.ndarray
    points: np.ndarray  # to validate on
    summary: dict[str, Any]
    lost: list[MapClass] = field(default_factory=list)  # classes that have pixels but no object


def take_census(job: Job, plan: Plan, sites: Sequence[Site]) -> Census:
    assert plan.recipe.labels
    recipe, legend, settings = plan.recipe, plan.legend, plan.recipe.labels
    grounds = [
        Ground.of(i, site.scene, own, legend, recipe.seed)
        for i, (site, own) in enumerate(zip(sites, plan.labels, strict=True))
    ]
    reading = [
        own.model_dump(exclude={"path", "purity"}) for own in (settings, *(more.labels for more in recipe.training))
    ]
    content = [content_digest(own.files) for own in plan.labels]
    key = fingerprint([site.key for site in sites], content, reading, [g.classes for g in grounds], recipe.seed)
    with job.stage("labels"):
        dropped, arrays = job.kept(
            job.folder.work / "labels.npz", key, lambda: _count(job, grounds, len(legend), settings.samples)
        )
    pixels = arrays["pixels"]
    usable = pixels[:, 0] > 0
    names = listing(own.path for own in plan.labels)
    if usable.sum() < 2:
        counts = [
            f"{entry.name} has {own[0]:,} ({own[1]:,} over nodata)" for entry, own in zip(legend, pixels, strict=True)
        ]
        raise InputError(
            f"Fewer than two classes of {names} have a usable pixel: {listing(counts)}. "
            "The rest lie off the scene, over nodata "
            "or another class, or hold no pixel's centre. Check that the labels belong to this scene, and their CRS."
        )
    if not usable.all():
        warn(
            "No usable pixel is labelled "
            f"{listing(e.name for e, ok in zip(legend, usable, strict=True) if not ok)}, so the map lacks it."
        )
    lost = {"pixels over nodata": int(pixels[:, 1].sum())} | {
        n.replace("_", " "): int(c) for n, c in zip(_FATES[1:], arrays["shapes"].sum(axis=0)[1:], strict=True)
    }
    if flaws := [f"{name}: {count:,}" for name, count in (dropped | lost).items() if count]:
        warn(f"Some labels of {names} were dropped or repaired ({'; '.join(flaws)}).")
    sampled = np.bincount(arrays["samples"]["label"], minlength=len(legend))
    rows = [
        {
            "code": entry.code,
            "name": entry.name,
            "pixels": int(pixels[i, 0]),
            "samples": int(sampled[i]),
            "pixels_over_nodata": int(pixels[i, 1]),
        }
        | (dict(zip(_FATES, arrays["shapes"][i].tolist(), strict=True)) if arrays["shapes"].any() else {})
        for i, entry in enumerate(legend)
    ]
    for name in ("samples", "points"):
        arrays[name]["label"] = (np.cumsum(usable) - 1)[arrays[name]["label"]]
    kept = [entry for entry, ok in zip(legend, usable, strict=True) if ok]
    return Census(kept, arrays["samples"], arrays["points"], {"classes": rows, "dropped": dropped, "objects": None})


def _count(job: Job, grounds: Sequence[Ground], classes: int, most: int) -> Archive:
    pixels, shapes, dropped = (
        np.zeros((classes, 2), np.int64),
        np.zeros((classes, len(_FATES)), np.int64),
        Counter[str](),
    )
    samples = points = np.empty(0, POINT)
    limits = np.full(classes, most)
    for ground in grounds:
        source = ground.labels.source
        fates = _unseen_fates(source, ground.scene) if isinstance(source, Shapes) else np.empty(0, int)
        dropped.update(ground.labels.flaws)
        for found in job.engine.each(_count_block, (ground, limits), ground.blocks, job.label("labels")):
            pixels += found["pixels"]
            dropped["pixels where classes overlap"] += found["conflicts"]
            for fate, parts in enumerate(found["parts"]):
                fates[parts] = np.minimum(fates[parts], fate)
            samples = np.concatenate([samples, found["samples"]])
            samples = samples.take(sampling.lowest_by_class(samples["label"], samples["key"], limits))
            points = sampling.pool_patches(points, found["points"])
        if isinstance(source, Shapes):
            np.add.at(shapes, (ground.classes[source.labels], fates), 1)
    samples = samples[sampling.draw(samples, pixels[:, 0], most)]
    arrays = {
        "pixels": pixels,
        "shapes": shapes,
        "samples": sampling.in_order(samples),
        "points": sampling.in_order(points),
    }
    return dict(+dropped), arrays


def _unseen_fates(shapes: Shapes, scene: Scene) -> np.ndarray:
    fates = np.full(len(shapes.labels), _FATES.index("shapes_off_scene"))
    fates[shapes.near(scene.grid.extent)] = _FATES.index("shapes_without_a_pixel")
    return fates


def _count_block(shared: tuple[Ground, np.ndarray], block: Box) -> dict[str, Any]:
    ground, limits = shared
    index, parts = ground.labels.read(block)
    labelled = index >= 0
    valid = ~np.isnan(ground.scene.read(block)[0]) if labelled.any() else labelled
    sides = (labelled & valid, labelled & ~valid)
    y, x = np.nonzero(sides[0])
    keys = ground.keys(block, y, x)
    drawn = sampling.lowest_by_class(ground.classes[index[y, x]], keys, limits)
    rows, columns = np.mgrid[block.thinned(PATCH).within(Box(0, 0, 0, 0))]
    patch_keys, patch = position_hash(ground.number, rows, columns, ground.seed + 2), (y // PATCH, x // PATCH)
    held = sampling.lowest_patches(patch_keys.ravel(), patch[0] * patch_keys.shape[1] + patch[1])
    return {
        "pixels": np.column_stack([np.bincount(ground.classes[index[side]], minlength=len(limits)) for side in sides]),
        "conflicts": int((index == CONFLICT).sum()),
        "parts": [np.flatnonzero(np.bincount(parts[side & (parts >= 0)])) for side in sides],
        "samples": ground.points(block, y[drawn], x[drawn], index, parts, keys[drawn]),
        "points": ground.points(block, y[held], x[held], index, parts, patch_keys[patch[0][held], patch[1][held]]),
    }
