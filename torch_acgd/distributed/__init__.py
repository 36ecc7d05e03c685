"""Shifted compression across the ranks of a process group, for DDP and FSDP2."""
