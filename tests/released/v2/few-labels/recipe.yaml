# The recipe of this folder, with every default resolved. Running it gives the same map.
# Searched parameters stand as they were chosen, on all the labels. The hold-out, and probabilities,
# then differ a little. For an accuracy that owes nothing to them, set them to auto again.
format_version: 1
scene:
  path: ../scene.tif
  bands: {red: 1, green: 2, nir: 3}
labels: {path: ../labels.tif, samples: 90, purity: 0.7}
validation: {split: spatial, probability_sample: false, gap: 23}
classes:
  1: {name: '1', code: 1, color: '#e69f00'}
  2: {name: '2', code: 2, color: '#cc3d6b'}
  3: {name: '3', code: 3, color: '#007f5f'}
features:
  - kind: spectral
    part: spectral
    bands: [log(red), log(green), log(nir)]
    spacing: 1
  - kind: local_mean
    part: spatial
    bands: [log(red), log(green), log(nir), nd(green:red), nd(nir:green)]
    spacing: 2
    window: 3
  - kind: local_mean
    part: spatial
    bands: [log(red), log(green), log(nir), nd(green:red), nd(nir:green)]
    spacing: 4
    window: 3
  - kind: local_mean
    part: spatial
    bands: [log(red), log(green), log(nir), nd(green:red), nd(nir:green)]
    spacing: 4
    window: 11
  - kind: haralick
    part: spatial
    bands: [brightness]
    spacing: 1
    window: 7
    levels: 8
    quantization: equal_probability
    measures: [contrast, entropy]
    distance: 1
    directions: [0, 45, 90, 135]
    average: true
  - kind: haralick
    part: spatial
    bands: [brightness]
    spacing: 2
    window: 7
    levels: 8
    quantization: equal_probability
    measures: [contrast, correlation, entropy]
    distance: 1
    directions: [0, 45, 90, 135]
    average: true
  - kind: haralick
    part: spatial
    bands: [brightness]
    spacing: 4
    window: 7
    levels: 8
    quantization: equal_probability
    measures: [contrast, correlation, entropy]
    distance: 1
    directions: [0, 45, 90, 135]
    average: true
  - kind: haralick
    part: spatial
    bands: [brightness]
    spacing: 4
    window: 11
    levels: 8
    quantization: equal_probability
    measures: [contrast, homogeneity, entropy]
    distance: 1
    directions: [0, 45, 90, 135]
    average: true
  - kind: morphology
    part: spatial
    bands: [brightness]
    spacing: 4
    windows: [3, 5]
  - kind: gradient
    part: spatial
    bands: [log(brightness)]
    spacing: 2
    sigma: 1.0
  - kind: gradient
    part: spatial
    bands: [log(brightness), nd(green:red), nd(nir:green)]
    spacing: 4
    sigma: 1.0
  - kind: gradient
    part: spatial
    bands: [log(brightness)]
    spacing: 4
    sigma: 2.0
  - kind: gabor
    part: spatial
    bands: [brightness]
    spacing: 2
    frequencies: [0.4]
    orientations: 4
    pool: mean_max
  - kind: gabor
    part: spatial
    bands: [brightness]
    spacing: 4
    frequencies: [0.4]
    orientations: 4
    pool: mean_max
classifier: {method: svm, kernel: rbf, spectral_kernel: rbf, spatial_kernel: rbf, degree: 3, multiclass: one_against_rest, scaling: standard, folds: 3, search_samples: 3000, vectors: 16, spacing: 2, mixing: false, few_labels: true, context: false, C: 1.0, gamma: 0.01489}
smoothing: {kind: edges}
normalize: auto
output: .
seed: 0
