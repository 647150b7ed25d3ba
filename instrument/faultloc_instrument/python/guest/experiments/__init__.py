"""The guest's half of `faultloc_instrument.experiments`: it runs tests on changed code, in forks."""
