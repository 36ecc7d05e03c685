"""Compression inside trainers. Users import it from `torch_acgd.lightning` and `torch_acgd.huggingface`."""
