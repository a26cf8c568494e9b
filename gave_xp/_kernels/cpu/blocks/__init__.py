"""The loops of the block Kaczmarz methods, which `steppers` and `compressed_copy` call.

`dense` and `sparse` take steps on the caller's own rows. `compressed` runs those of `dense` on a 16-bit copy, with
Anderson's acceleration. `norms` finds the blocks' spectral norms, for steps of constant length.
"""
