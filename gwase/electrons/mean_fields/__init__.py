"""The mean fields whose states the many-body stages use."""
