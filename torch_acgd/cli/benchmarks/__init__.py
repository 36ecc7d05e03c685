"""The measurements behind the commands demo, bench, quality, race and soak."""
