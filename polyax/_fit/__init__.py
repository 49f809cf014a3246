"""`fit`: a short search over runs of an optimizer, judged on validation data.

`fit.py` is the whole call: `call` checks the arguments, `preparation` turns them into a `Job`, and
the search returns a `result`. Four packages do the work, and each imports only those before it:

    data/     the user's data become arrays, and reach the devices as a `Feed`
    model/    the user's trees and loss become a function of arrays, and its gradient
    search/   the compiled step, one run of steps, the score, and which run comes next
    folder/   a `checkpoint_dir`: whose it is, and what is saved in it

So a batch goes from `data/reading` through a source and `data/streams` to `search/training`, whose
`pipeline` hands it to `search/step`. `hosts` keeps several processes in step on that way.
"""
