"""The tables and figures of Dilão and Sainhas's paper, computed afresh."""
