"""From a problem to its optimum: starts, retries, numbers of intervals, and several optima."""
