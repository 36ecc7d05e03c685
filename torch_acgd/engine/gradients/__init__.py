"""The exchange of gradients at every step, under DDP and FSDP2."""
