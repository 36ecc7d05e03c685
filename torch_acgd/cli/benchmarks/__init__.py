"""The measurements behind the commands demo, quality, bench and soak. The core never imports this."""
