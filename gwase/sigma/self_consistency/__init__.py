"""What the self-consistent schemes evGW0, evGW and QSGW add to the self-energy."""
