"""The stages of DFT, GW and the BSE, and the runner that computes each of them once."""
