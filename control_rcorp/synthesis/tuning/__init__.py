"""Design by an engineer's goals: a family of gains, a judge of each, and a search between them."""
