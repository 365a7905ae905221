"""The stages of the screening and the quasiparticles."""
