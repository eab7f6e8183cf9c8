"""From a `Fit` to what the user gets: error bars, intervals, forecasts and a `Refinement`."""
