//! An erasure-coded filesystem over ordinary directories, and the XOR codec under it.
