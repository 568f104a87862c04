"""The input of `fit`: tables checked a slice at a time, cut into pages, and fed to the engine."""
