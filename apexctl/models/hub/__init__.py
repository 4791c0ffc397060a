"""Backbones from the Hugging Face hub, or from a folder in its format."""

from apexctl.models.hub.fetching import weights_file
from apexctl.models.hub.hub_backbone import HubBackbone

__all__ = ["HubBackbone", "weights_file"]
