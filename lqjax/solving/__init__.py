"""`solve` and `Stepper`: their arguments, their results and their failures."""
