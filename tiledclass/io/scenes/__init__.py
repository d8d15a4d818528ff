"""From a vendor's files to named bands on one grid."""
