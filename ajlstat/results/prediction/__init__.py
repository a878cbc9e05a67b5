"""Bands, contrasts, adjusted means, predictions and forecasts."""

from ajlstat.results.prediction.predictor import Prediction

__all__ = ["Prediction"]
