"""What a pseudopotential changes in Σ - V_xc, from its atom and the true one."""
