"""The design methods, each beside its machinery."""
