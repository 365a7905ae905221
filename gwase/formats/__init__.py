"""Files of Quantum ESPRESSO and BerkeleyGW."""
