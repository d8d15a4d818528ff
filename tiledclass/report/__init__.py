"""Accuracy figures, and the pages and tables that show them."""
