"""From the experts' opinions to the forecast that is issued."""
