"""One class for each kind of proof, each able to check itself."""
