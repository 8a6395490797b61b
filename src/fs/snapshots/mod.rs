//! Snapshots: taking, showing, comparing and deleting them, and making the files those of one.

mod applying;
mod comparison;
mod detour;
mod edit;
mod import;
mod shelf;
mod taking;

pub use comparison::{Comparison, Subject};
pub use edit::{Action, Description, Edit, Resumption};
pub use import::{Import, Renewed};
pub(super) use shelf::directory_entry;
pub use taking::{Swept, explain};
