"""Every compiled loop, and every call of BLAS or LAPACK by pointer."""
