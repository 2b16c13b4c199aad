"""Small problems, solved directly by elimination with no subtraction.

A problem's *shape* is all that depends on no rate: its states, its moves, their order, and the weights of its measures.
A *plan* is made from the shape, is kept between solves, and is then given the rates.
"""
