"""The stages that only object runs have."""
