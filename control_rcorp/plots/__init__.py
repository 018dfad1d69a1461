"""Drawing only: arrays or a regulator in, a figure out."""
