"""Planning for coflows that are already sending, as a controller must: routes, rates, loans and forecasts."""
