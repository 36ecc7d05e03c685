"""The transport: it averages tensors over the ranks, and knows nothing of DDP, FSDP2 or optimizers."""
