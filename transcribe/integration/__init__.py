"""The motion over spans of time, with its first two derivatives and its error under control."""
