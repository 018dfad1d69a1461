"""The public design methods, one to a file. Their machinery is in `engines`."""
