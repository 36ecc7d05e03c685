"""Compression for Hugging Face's Trainer."""

from .integrations.huggingface import Compression, compress

__all__ = ["Compression", "compress"]
