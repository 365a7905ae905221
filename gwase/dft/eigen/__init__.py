"""The eigenstates of the Kohn-Sham Hamiltonian. `eigensolver.py` chooses among the methods."""
