"""A file or a folder for each kind of model. All that a calibrator sees of them is in `base`."""
