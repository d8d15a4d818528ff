"""Several SVMs as one, by the mean of their decisions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tiledclass.learn.classifier import Classifier, arrays_under, batches, leads
from tiledclass.learn.machine import Machine
from tiledclass.learn.scaling import Scaling


@dataclass(eq=False)
class Averaged(Classifier):
    """Its machines are each one against the rest, and share one scaling."""

    scaling: Scaling
    classes: int
    machines: Sequence[Machine]
    shifts: np.ndarray  # added to each class's decision

    @property
    def support_vectors(self) -> int:
        return sum(machine.support_vectors for machine in self.machines)

    def margins(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        out = np.empty((self.classes, len(pixels)))
        for batch in batches(len(pixels), self.classes + len(planes)):
            total = sum(machine.decisions(planes, pixels[batch]) for machine in self.machines)
            out[:, batch] = leads(total / len(self.machines) + self.shifts[:, None])
        return out

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        states = [machine.state() for machine in self.machines]
        arrays = {f"{index}/{name}": array for index, own in enumerate(states) for name, array in own[1].items()}
        return {"type": "averaged", "machines": [own[0] for own in states]}, arrays | {"shifts": self.shifts}

    @classmethod
    def restore(cls, scaling: Scaling, classes: int, settings: dict[str, Any], arrays: dict[str, Any]) -> Self:
        machines = [
            Machine.restore(scaling, classes, own, arrays_under(f"{index}/", arrays))
            for index, own in enumerate(settings["machines"])
        ]
        if not machines or any(machine.pairwise for machine in machines) or arrays["shifts"].shape != (classes,):
            raise ValueError("its machines do not fit together")
        return cls(scaling, classes, machines, arrays["shifts"].astype(float))
