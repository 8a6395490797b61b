//! Who the members are: finding them, judging their lineage, and noticing them go and come back.

mod current;
mod health;
mod hearing;
mod kinship;
mod last_look;
mod newcomer;
mod notes;
mod older_copy;
mod readmission;
mod survey;

pub use current::{Roster, record_of};
pub use health::Health;
pub use hearing::{Hearing, apply_config, attach_found};
pub use kinship::Kinship;
pub use newcomer::{MOST_MEMBERS, Newcomer, most_members};
pub use notes::notes_of;
pub use readmission::Occupancy;
pub use survey::{Found, Survey};
