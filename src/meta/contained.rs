//! redb trusts its pages, and panics on ones that pass our checksums but were never written by it.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Error, Result};

thread_local! {
    static CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be turned into an error.
pub fn panic_is_contained() -> bool {
    CONTAINED.get()
}

pub fn contained<T>(work: impl FnOnce() -> std::result::Result<T, redb::Error>) -> Result<T> {
    let outer = CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    CONTAINED.set(outer);
    match outcome {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(_) | redb::Error::PreviousIo)) => Err(Error::Unreadable),
        Ok(Err(error)) => Err(Error::Invalid(error.to_string())),
        Err(_) => Err(Error::Invalid("a page is malformed".into())),
    }
}
