"""Updates a base map from the evidence of drives."""
