"""A first pass over a scene: it proves every pixel readable, and samples the values on a lattice."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledclass.errors import InputError, log
from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.scenes.fill import Counts, count_suspects, note_suspects
from tiledclass.io.scenes.removed import count_removed, tell_removed
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.archive import Archive
from tiledclass.maps.edges import Guide
from tiledclass.model import ModelSettings
from tiledclass.plan.band_matching import note_scale
from tiledclass.plan.job import Job, TiledScene
from tiledclass.plan.plan import FeaturePlan
from tiledclass.plan.sizing import Workload
from tiledclass.report.pictures import display_bands
from tiledclass.tiling.tiles import Box

SAMPLE_PIXELS = 2**20  # smaller scenes are taken whole
SAMPLE_VALUES = 2**24
PREVIEW_SIDE = 1200


@dataclass(frozen=True)
class Survey:
    scenes: list[TiledScene]  # the one to map first
    stack: FeatureStack  # calibrated
    guide: Guide | None
    preview: np.ndarray  # (3, y, x) of the first
    notes: list[str]  # how the first was read


def preview_stride(scene: Scene) -> int:
    return math.ceil(max(scene.grid.height, scene.grid.width) / PREVIEW_SIDE)


def survey(job: Job, plan: FeaturePlan) -> Survey:
    """Calibrate the features on all of a plan's scenes."""
    tile = plan.workload.tile_size(job.compute, job.engine.cores, job.engine.memory)
    scenes = [job.tiled(scene, tile, number) for number, scene in enumerate(plan.scenes)]
    sample, preview, notes = _sample(job, scenes[0])
    stack = plan.stack.calibrated(sample)
    if len(scenes) > 1:  # each scene gives a like share of its sample, so memory stays that of one
        samples = [sample[:, :: len(scenes)]]
        for tiled in scenes[1:]:
            samples.append(_sample(job, tiled)[0][:, :: len(scenes)].copy())
            note_scale(tiled.scene, samples[-1], stack)
        stack = plan.stack.calibrated(sample := np.hstack(samples))
    return Survey(scenes, stack, Guide.of(sample, stack.ranges), preview, notes)


def survey_new_scene(job: Job, scene: Scene, model: ModelSettings) -> Survey:
    """Of a scene that the model did not learn from."""
    workload = Workload(scene, model.stack, len(model.classes))
    tiled = job.tiled(scene, workload.tile_size(job.compute, job.engine.cores, job.engine.memory))
    sample, preview, notes = _sample(job, tiled)
    note_scale(scene, sample, model.stack)
    return Survey([tiled], model.stack, model.guide, preview, notes)


def _sample(job: Job, tiled: TiledScene) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Values (band, pixel), the preview, and notes on how the scene was read."""
    scene = tiled.scene
    with job.stage("survey"):
        key = fingerprint(tiled.key, display_bands(scene.names), scene.settings.nodata_in, bool(scene.pan))
        figures, arrays = job.cached(tiled.work / "survey.npz", key, lambda: _read_scene(job, scene))
    notes = [*scene.notes, *tell_removed(scene, Counter(figures["removed"]))]
    for note in notes if job.writes and not job.title else ():
        log.info(f"scene: {note}")
    if not figures["valid"]:
        nodata = {band.layer.nodata[0] for band in scene.bands} - {None}
        raise InputError(
            f"{scene.path} has no valid pixel: in some band, each is masked or is nodata"
            f"{''.join(f' ({value:g})' for value in nodata)}. "
            "Check scene.bands, scene.nodata, scene.mask and scene.exclude."
        )
    gains, offsets = np.array([band.conversion for band in scene.bands], np.float32).T[..., None]
    suspects = Counts({(band, value): count for band, value, count in figures["suspects"]})
    note_suspects(scene, suspects, (arrays["sample"] - offsets) / gains if suspects else arrays["sample"])
    return arrays["sample"], arrays["preview"], notes


class _Block(NamedTuple):
    box: Box
    sample: np.ndarray
    picture: np.ndarray
    valid: int
    suspects: Counts
    removed: Counter[str]


def _read_scene(job: Job, scene: Scene) -> Archive:
    wanted = min(SAMPLE_PIXELS, SAMPLE_VALUES // len(scene.bands))
    preview = np.empty((3, *scene.grid.extent.thinned(preview_stride(scene)).shape), np.float32)
    valid = scene.grid.extent.size
    for _ in range(2):  # again, more densely, if most of the scene turns out invalid
        stride = math.ceil(math.sqrt(valid / wanted))
        samples, valid, suspects, removed = {}, 0, Counts(), Counter[str]()
        for own in job.engine.each(_read_block, (scene, stride), scene.blocks, job.label("survey")):
            samples[own.box], valid = own.sample, valid + own.valid
            suspects, removed = suspects + own.suspects, removed + own.removed
            preview[:, *own.box.thinned(preview_stride(scene)).within(Box(0, 0, 0, 0))] = own.picture
        sample = np.concatenate([samples[block] for block in scene.blocks], axis=1)
        if stride == 1 or sample.shape[1] >= min(valid, wanted / 20):
            break
    figures = {"valid": valid, "suspects": sorted([*key, count] for key, count in suspects.items()), "removed": removed}
    return figures, {"sample": sample, "preview": preview}


def _read_block(shared: tuple[Scene, int], block: Box) -> _Block:
    scene, stride = shared
    values = scene.read(block)
    valid, lattice = ~np.isnan(values[0]), block.lattice(stride)
    sample = values[:, *lattice][:, valid[lattice]]
    if not sample.size:  # the lattice may miss a sliver
        sample = values[:, valid][:, :1]
    sharp, stored = (values if own is scene else own.read(block) for own in (scene.sharpened(), scene.as_stored()))
    picture = sharp[:, *block.lattice(preview_stride(scene))][display_bands(scene.names)]
    suspects = count_suspects(scene, block, stored)
    return _Block(block, sample, picture, int(valid.sum()), suspects, count_removed(scene, block))
