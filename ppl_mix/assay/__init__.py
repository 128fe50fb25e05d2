"""What the models of cell counts share: calls at a false discovery rate, scores and checks."""
