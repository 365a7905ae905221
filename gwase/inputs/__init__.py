"""What users give, checked and resolved."""
