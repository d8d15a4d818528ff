"""From the classified scene to what is handed over."""
