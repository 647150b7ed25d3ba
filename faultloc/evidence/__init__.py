"""From a run to numbers: which statements are candidates, and the signals of each. All of it is language-blind."""
