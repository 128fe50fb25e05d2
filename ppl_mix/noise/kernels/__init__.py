"""The compiled likelihood of the noise between wells."""
