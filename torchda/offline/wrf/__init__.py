"""The Weather Research and Forecasting model."""
