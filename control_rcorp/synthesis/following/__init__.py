"""The design of a platoon."""
