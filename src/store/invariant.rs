//! The last check before something is overwritten or deleted.

use crate::member::FileName;

/// Returns `condition`. If it is false there is a bug, and the caller leaves the file alone.
#[must_use]
pub fn holds(condition: bool, file: FileName, invariant: &str) -> bool {
    if !condition {
        log::error!("a bug: refusing to change {file:?}, because it is not true that {invariant}");
    }
    condition
}
