# The recipe of this folder, with every default resolved. Running it gives the same map.
# Searched parameters stand as they were chosen, on all the labels. The hold-out, and probabilities,
# then differ a little. For an accuracy that owes nothing to them, set them to auto again.
format_version: 1
scene:
  path: ../scene.tif
  bands: {red: 1, green: 2, nir: 3}
labels: {path: ../labels.tif, samples: 90, purity: 0.7}
validation: {split: spatial, probability_sample: false, gap: 7}
classes:
  1: {name: '1', code: 1, color: '#e69f00'}
  2: {name: '2', code: 2, color: '#cc3d6b'}
  3: {name: '3', code: 3, color: '#007f5f'}
segmentation: {method: watershed, color_space: auto, window: 3, merge_distance: 6.0, min_size: 20}
features:
  - {kind: spectral, part: spectral, spacing: 1}
  - {kind: gradient, part: spatial, spacing: 2, sigma: 1.0}
  - kind: shape
    part: spatial
    measures: [log_area, convexity, eccentricity, rectangular_fit, compactness]
classifier: {method: svm, kernel: rbf, C: 1.0, spectral_kernel: rbf, spatial_kernel: rbf, degree: 3, multiclass: one_against_rest, scaling: standard, folds: 3, search_samples: 3000, vectors: 8, gamma: 0.03043}
smoothing: {kind: none}
normalize: auto
output: .
seed: 0
