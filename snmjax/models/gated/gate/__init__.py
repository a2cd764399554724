"""The small network that weighs the channels."""
