"""A `checkpoint_dir`, on disk or in a bucket. `fit` writes three things in it, and no others:

    fit.json           the number of the layout, and the `identity` of the call
    fit.lock           held by the call that is using the folder
    fit.checkpoints/   numbered checkpoints, of which the two newest are kept

`folder` opens it. `moments` says what a checkpoint holds, and `checkpoints` writes and reads those.
`resuming` decides whether the folder is this call's, from `fingerprints` of arrays and the
`behaviour` of functions. `released` is all that is known of the earlier layouts.
"""
