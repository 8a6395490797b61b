//! How far the worker is with weighing the snapshots, and what it last found.

use std::time::Duration;

use crate::base::sync::Instant;
use crate::snapshots::{Relief, Unfinished, Weighing};

#[derive(Clone, Default)]
pub struct Weight {
    pub held_bytes: u64,
    pub relief: Option<Relief>,
}

/// What `status` shows of snapshots, and cannot find out without a disk.
#[derive(Clone, Default)]
pub struct Known {
    /// `None` until they have been weighed in this mount.
    pub weight: Option<Weight>,
    pub unfinished: Option<Unfinished>,
}

pub struct Scales {
    /// With the time that it has taken so far.
    pub under_way: Option<(Weighing, Duration)>,
    /// Of the tables, when the last weighing began.
    pub version: Option<u64>,
    pub rested_at: Instant,
    /// When the log was last told that snapshots fill the volume.
    pub warned_at: Option<Instant>,
}

impl Default for Scales {
    fn default() -> Self {
        Self {
            under_way: None,
            version: None,
            rested_at: Instant::now(),
            warned_at: None,
        }
    }
}
