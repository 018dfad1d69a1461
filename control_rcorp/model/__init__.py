"""The problem: agents, graph, exosystem, internal models and the five conditions."""
