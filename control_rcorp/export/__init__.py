"""Designs as files and as C."""
