"""Plumbing without any control theory: arguments, immutability, tables, workers."""
