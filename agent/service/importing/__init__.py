"""`metercast import`: history is read (`reading`), merged into the stored slots (`merging`) and learned (`warming`)."""
