"""All that is written: stores, archives, maps and the output folder."""
