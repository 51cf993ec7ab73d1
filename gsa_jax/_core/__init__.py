"""What every method shares. A run is made of these, each within the one above:

    turn    The steps of one kernel from one review to the next.
    stage   As much of a turn as can run before a stopping rule needs checking: one call of a compiled scan.
    step    One temperature, for every block of chains.
    move    One evaluation of each chain of a block.

A round, which may span many turns, is a search from one fresh start until it gains no more.
"""
