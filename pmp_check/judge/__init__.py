"""From a candidate as it comes to a `Report`."""
