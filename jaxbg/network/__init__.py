"""Species, reactions, gates and channels, and the model that they make."""
