"""The exchange kernel, and the three forms of the direct one."""
