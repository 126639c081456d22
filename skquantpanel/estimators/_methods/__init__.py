"""The ways of fitting a model with effects, one a file, behind one interface."""
