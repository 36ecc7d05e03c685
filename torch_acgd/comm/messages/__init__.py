"""From tensors to messages and back, with the shifts. Nothing here communicates."""
