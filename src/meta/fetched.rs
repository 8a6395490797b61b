//! Lets redb be read under a lock, by never waiting for a member there.
//!
//! redb cannot be told that a page is not at hand: after one error it refuses everything. So such
//! a read unwinds out of it, which leaves it as it was. The caller lets go of its lock, fetches the
//! page, and begins again with that page at hand.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::mirror::Location;
use super::pointer::{Page, Pointer};
use super::{Error, Mirror, Result};

thread_local! {
    /// Set while this thread may not wait.
    static AT_HAND: RefCell<Option<Fetched>> = const { RefCell::new(None) };
}

/// The pages that one operation has had to wait for. They do not depend on redb's cache, so each
/// attempt gets further than the last.
#[derive(Default)]
pub struct Fetched(BTreeMap<u64, Result<(Pointer, Arc<Page>)>>);

/// Why a read stopped.
pub enum Lack {
    Pages(Range<u64>),
    /// The page has been asked for, in vain.
    Failed(Error),
}

impl Fetched {
    /// Runs a read of redb that stops at the first page which is not in memory.
    pub fn without_waiting<T>(&mut self, read: impl FnOnce() -> T) -> std::result::Result<T, Lack> {
        AT_HAND.set(Some(std::mem::take(self)));
        let outcome = catch_unwind(AssertUnwindSafe(read));
        *self = AT_HAND.take().unwrap_or_default();
        outcome.map_err(|cause| {
            cause
                .downcast()
                .map_or_else(|it| resume_unwind(it), |it| *it)
        })
    }

    pub fn fetch(&mut self, mirror: &Mirror, pages: Range<u64>) {
        for page in pages {
            match mirror.read_page(page) {
                Ok((None, _)) => {}
                Ok((Some(pointer), content)) => drop(self.0.insert(page, Ok((pointer, content)))),
                Err(error) => return drop(self.0.insert(page, Err(error))),
            }
        }
    }

    fn find(&self, mirror: &Mirror, pages: Range<u64>) -> std::result::Result<Arc<Page>, Lack> {
        match (mirror.locate(pages.start), self.0.get(&pages.start)) {
            (Location::Memory(content), _) => Ok(content),
            (Location::Members(now), Some(Ok((then, content)))) if now == Some(*then) => {
                Ok(Arc::clone(content))
            }
            (_, Some(Err(error))) => Err(Lack::Failed(error.clone())),
            _ => Err(Lack::Pages(pages)),
        }
    }
}

pub fn is_reading() -> bool {
    AT_HAND.with_borrow(Option::is_some)
}

/// The first of the pages that redb is asking for.
pub fn read_page(mirror: &Mirror, pages: Range<u64>) -> Result<Arc<Page>> {
    match AT_HAND.with_borrow(|it| Some(it.as_ref()?.find(mirror, pages.clone()))) {
        Some(Ok(content)) => Ok(content),
        Some(Err(lack)) => resume_unwind(Box::new(lack)),
        None => mirror.read_page(pages.start).map(|(_, content)| content),
    }
}
