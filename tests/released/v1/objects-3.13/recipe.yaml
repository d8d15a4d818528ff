# The recipe of this folder, with every default resolved. Running it gives the same map.
# Searched parameters stand as they were chosen, on all the labels. For a hold-out accuracy that owes
# nothing to them, set them to auto again.
format_version: 1
scene:
  path: ../scene.tif
  bands: {red: 1, green: 2, nir: 3}
labels: {path: ../labels.tif, samples: 45, purity: 0.7}
validation: {split: none, probability_sample: false, gap: 0}
classes:
  1: {name: crop, color: '#f0d34f'}
  2: {name: forest, color: '#1b6b35'}
  3: {name: water, color: '#3b7dd8'}
segmentation: {method: mean_shift, color_space: auto, spatial_bandwidth: 7, range_bandwidth: 3.0, threshold: 0.01, merge_distance: 3.0, min_size: 10}
features:
  - {kind: spectral, part: spectral}
  - {kind: zernike, part: spatial, order: 4}
  - kind: shape
    part: spatial
    measures: [log_area, convexity, eccentricity, rectangular_fit, compactness]
  - kind: spectral
    part: unused
    bands: [ndvi]
    statistics: [mean]
classifier: {method: svm, kernel: rbf, C: 10.0, gamma: 0.05, spectral_kernel: rbf, spatial_kernel: rbf, degree: 3, multiclass: one_against_one, scaling: standard, folds: 3, search_samples: 3000}
veto:
  - {class: water, feature: ndvi, above: 0.2}
smoothing: {kind: none}
output: .
compute: {tile: 16}
seed: 0
