"""A ResNet-18 of random weights, and its forward pass in plain float64, as an oracle."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

BLOCKS = [(f"layer{stage}.{index}", 32 << stage, stage > 1 and not index) for stage in (1, 2, 3) for index in (0, 1)]


def random_weights(seed=0, density=1.0):
    rng, weights = np.random.default_rng(seed), {}

    def add(convolution, norm, outputs, inputs, width):
        values = rng.normal(size=(outputs, inputs, width, width)) / np.sqrt(density * inputs * width**2)
        weights[f"{convolution}.weight"] = np.where(rng.random(values.shape) < density, values, 0)
        for part, low in {"weight": 0.5, "bias": -0.5, "running_mean": -0.5, "running_var": 0.5}.items():
            weights[f"{norm}.{part}"] = rng.random(outputs) + low

    add("conv1", "bn1", 64, 3, 7)
    for block, channels, halves in BLOCKS:
        add(f"{block}.conv1", f"{block}.bn1", channels, channels >> halves, 3)
        add(f"{block}.conv2", f"{block}.bn2", channels, channels, 3)
        if halves:
            add(f"{block}.downsample.0", f"{block}.downsample.1", channels, channels // 2, 1)
    return {name: values.astype("float32") for name, values in weights.items()}


def forward(weights, picture):
    """Each stage's (y, x, channel), padded with zeros as PyTorch does."""

    def windows(values, width, stride):
        padded = np.pad(values, [(width // 2,) * 2] * 2 + [(0, 0)])
        return sliding_window_view(padded, (width, width), (0, 1))[::stride, ::stride]

    def layer(values, convolution, norm, stride=1):
        kernel = weights[f"{convolution}.weight"].astype(float)
        sums = np.tensordot(windows(values, kernel.shape[-1], stride), kernel, ((2, 3, 4), (1, 2, 3)))
        standard = (sums - weights[f"{norm}.running_mean"]) / np.sqrt(weights[f"{norm}.running_var"] + 1e-5)
        return standard * weights[f"{norm}.weight"] + weights[f"{norm}.bias"]

    values, outputs = windows(layer(picture, "conv1", "bn1", 2).clip(0), 3, 2).max(axis=(3, 4)), []
    for block, _, halves in BLOCKS:
        inner = layer(values, f"{block}.conv1", f"{block}.bn1", 1 + halves).clip(0)
        shortcut = layer(values, f"{block}.downsample.0", f"{block}.downsample.1", 2) if halves else values
        outputs.append(values := (layer(inner, f"{block}.conv2", f"{block}.bn2") + shortcut).clip(0))
    return outputs[1::2]
