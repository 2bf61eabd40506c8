"""Controllers and estimators from a model."""
