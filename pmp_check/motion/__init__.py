"""The true trajectory of a candidate: its integration, its sizes and its kinks."""
