"""The machinery behind the public design methods."""
