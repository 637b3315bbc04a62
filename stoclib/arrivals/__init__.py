"""Markov arrival processes: ER-CHMM, MAP and BMAP."""
