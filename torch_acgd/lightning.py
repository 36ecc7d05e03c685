"""The callback for Lightning."""

from .integrations.lightning import CompressedTraining
from .utils import moved

__all__ = ["CompressedTraining"]
moved.install_in(__name__)
