"""What users call: the accessor, the fit, the model, its reprs and its plots."""
