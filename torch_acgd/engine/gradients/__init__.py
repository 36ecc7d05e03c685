"""The hooks that compress the gradients of every step, under DDP and FSDP2."""
