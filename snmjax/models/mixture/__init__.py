"""Linear interpolation of trained models. `snmjax.mix` makes one, so it has no fit."""
