"""The GW self-energy."""
