"""Forecasting models: tensors in, tensors out. Nothing here is public Python API."""
