//! Layouts, compiled once.

use std::collections::HashMap;
use std::sync::Arc;

use super::geometry::Geometry;
use super::{Error, Layout};
use crate::base::sync::Mutex;
use crate::codec::Codec;

/// A layout that has been checked and compiled.
pub struct Coder {
    pub(super) codec: Codec,
    pub(super) geometry: Geometry,
}

#[derive(Default)]
pub struct Coders(Mutex<HashMap<Layout, Arc<Coder>>>);

impl Coders {
    pub fn get(&self, layout: &Layout, is_encrypted: bool) -> Result<Arc<Coder>, Error> {
        if let Some(coder) = self.0.lock().get(layout) {
            return Ok(Arc::clone(coder));
        }
        // Compiling is slow, so it is not done under the lock. If two threads race, the first wins.
        let codec = Codec::new(layout.code()?).map_err(|error| Error::Layout(error.to_string()))?;
        let coder = Arc::new(Coder {
            codec,
            geometry: Geometry::of(layout, is_encrypted),
        });
        Ok(Arc::clone(
            self.0.lock().entry(layout.clone()).or_insert(coder),
        ))
    }

    pub fn compiled_decoders(&self) -> u64 {
        let coders = self.0.lock();
        coders.values().map(|it| it.codec.compiled_decoders()).sum()
    }
}
