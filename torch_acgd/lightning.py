"""The callback for Lightning."""

from . import migrations
from .integrations.lightning import CompressedTraining

__all__ = ["CompressedTraining"]
migrations.install_in(__name__)
