"""The file formats of vector labels and tables."""
