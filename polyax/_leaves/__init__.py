"""One description of each leaf of the parameters, which SOAP, Muon, `auto` and `fit` all read.

    names          the words on the way to a leaf, alike for Linen, NNX, Equinox and Haiku
    stacks         which of its axes count layers or experts
    roles          whether it is a hidden matrix, an embedding, a head or a vector
    shapes         the matrices that its other axes form
    description    all of that in one record, with the user's corrections

It is all worked out from names and shapes, while tracing.
"""
