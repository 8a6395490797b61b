//! Who the members are: finding them, judging their lineage, and noticing them go and come back.

mod current;
mod health;
mod hearing;
mod last_look;
mod newcomer;
mod older_copy;
mod readmission;
mod survey;

pub use current::{Roster, record_of};
pub use health::Health;
pub use hearing::{Hearing, apply_config, attach_found};
pub use newcomer::{MOST_MEMBERS, Newcomer};
pub use readmission::Occupancy;
pub use survey::Survey;
