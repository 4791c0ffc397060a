"""The frames of videos, stacks and live streams."""
