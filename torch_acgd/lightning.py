"""The callback for Lightning."""

from .integrations.lightning import CompressedTraining
from .utils import migrations

__all__ = ["CompressedTraining"]
migrations.install_in(__name__)
