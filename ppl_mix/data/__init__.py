"""Tables, count layouts, formulas and validation."""
