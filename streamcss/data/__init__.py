"""What a run is given: the spec, labels, requests, known cells, prices and features."""
