"""The formulas of Tsallis and Stariolo (1996), as pure functions. Equation numbers are the paper's."""
