"""Studies with known truth, for the demo, the tests and the benchmarks. Not a public API."""

from dia_plugins.simulation.chromatograms import Design, SimulatedAnalyte, identities_of, simulate

__all__ = ["Design", "SimulatedAnalyte", "identities_of", "simulate"]
