"""Folds, comparisons, stacking, study files and reports."""
