"""Files: models, SBML, CellML and tables."""
