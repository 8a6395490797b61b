//! Copies out all that can be read, with no mount and however many members are lost.

mod copy;
mod marks;

pub use copy::extract;
pub use marks::MARK_SUFFIX;
