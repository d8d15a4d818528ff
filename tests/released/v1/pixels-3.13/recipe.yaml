# The recipe of this folder, with every default resolved. Running it gives the same map.
# Searched parameters stand as they were chosen, on all the labels. For a hold-out accuracy that owes
# nothing to them, set them to auto again.
format_version: 1
scene:
  path: ../scene.tif
  bands: {red: 1, green: 2, nir: 3}
labels: {path: ../labels.tif, samples: 45, purity: 0.7}
validation: {split: none, probability_sample: false, gap: 9}
classes:
  1: {name: crop, color: '#f0d34f'}
  2: {name: forest, color: '#1b6b35'}
  3: {name: water, color: '#3b7dd8'}
features:
  - kind: spectral
    part: spectral
    bands: [1, log(2), brightness]
  - {kind: normalized_difference, part: spectral}
  - {kind: local_mean, part: spatial, window: 9}
  - kind: haralick
    part: spatial
    bands: [1]
    window: 7
    levels: 8
    quantization: linear
    measures: [asm, contrast, correlation, entropy, homogeneity]
    distance: 1
    directions: [0, 45, 90, 135]
    average: true
  - kind: haralick
    part: spatial
    bands: [2]
    window: 5
    levels: 16
    quantization: equal_probability
    measures: [asm, entropy, imc1, cluster_shade]
    distance: 2
    directions: [45, 90]
    average: false
  - {kind: hybrid_median, part: spatial, window: 5}
  - kind: morphology
    part: spatial
    bands: [1]
    windows: [3, 7]
  - kind: gabor
    part: spatial
    bands: [2]
    frequencies: [0.2]
    orientations: 3
    pool: none
  - kind: haar
    part: spatial
    bands: [1]
    levels: 2
classifier: {method: svm, kernel: composite, C: 10.0, gamma: 0.05, mu: 0.6, spectral_kernel: sam, spatial_kernel: rbf, degree: 3, multiclass: one_against_one, scaling: standard, folds: 3, search_samples: 3000, gamma_spatial: 0.05}
smoothing: {kind: scores, sigma: 2.0}
output: .
compute: {tile: 16}
seed: 0
