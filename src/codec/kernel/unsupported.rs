//! Stands in for the assembler on processors that have only the interpreter.

use std::io;

use super::{Geometry, Isa, Plan};

pub(super) fn supports(_: Isa) -> bool {
    false
}

pub(super) fn assemble(_: &Plan, _: &Geometry, _: bool) -> io::Result<Vec<u8>> {
    Err(io::ErrorKind::Unsupported.into())
}
