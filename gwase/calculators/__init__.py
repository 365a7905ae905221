"""The ASE calculators: parameters, units and the chain of stages."""
