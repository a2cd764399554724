"""The neural baseline: a recurrent network with optional MaxEnt connections (RNNME)."""
