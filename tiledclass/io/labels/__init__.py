"""From polygons, points and class rasters to classes on the scene's grid."""
