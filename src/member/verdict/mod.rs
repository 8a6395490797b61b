//! Decides what may be overwritten, deleted or dropped. Nothing here does any I/O.
//!
//! The rule: whatever the disks together could yield, they still can after twillfs has run, however
//! many were absent, stale, copied or mixed. So nothing is destroyed on a belief, only on proof.
//!
//! | question | asked of | the answer, which only this module can make | taken by |
//! | --- | --- | --- | --- |
//! | May this member be written? | [`Lineage`], [`Support`] | [`Ruling`] | its label and its link |
//! | Does this commit count? | [`Quorum`] | [`Confirmed`] | whatever reuses metadata slots |
//! | May this shard file go? | [`Proof`] | [`Disposal`] | removing, renaming |
//! | Which of its pages may go? | [`Proof`] | [`Trimming`] | punching, truncating |
//! | May this shard be moved? | [`Handover`] | the same | the jobs |
//! | May this member go? | [`Departure`] | [`Erasure`] | erasing a directory |

mod ancestry;
mod disposal;
mod format;
mod quorum;
mod support;
#[cfg(test)]
mod tests;

pub use ancestry::{Evidence, Journal, Lineage, Opened, Standing, Tip};
pub use disposal::{Departure, Disposal, Erasure, Handover, Proof, ShardFile, Trimming};
pub use format::{Ending, MountId, RootId};
pub use quorum::{Confirmed, Quorum};
pub use support::{Attendance, Objection, Remains, Ruling, Support};
