"""The Kohn-Sham ground state: the terms of the energy, the eigensolvers and the self-consistent
field.
"""
