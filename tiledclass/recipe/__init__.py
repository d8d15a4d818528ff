"""Recipes: their schema, their reading, and the defaults that depend on the scene."""
