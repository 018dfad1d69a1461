"""The robust design, on a polytope of plant models."""
