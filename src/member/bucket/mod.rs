//! A member that is a prefix in an S3 bucket.
//!
//! Objects cannot be changed, so its files are kept as a log. Bytes go into data objects, and each
//! sync adds a numbered record that says where they are. A record is put only if its number is
//! free, which is what fences a daemon that has been superseded. No name is ever used twice, and an
//! object is deleted only once a record has made it needless, so a late delete harms nobody.

mod address;
mod cache;
mod claim;
mod client;
mod credentials;
mod directory;
mod disk;
mod exchange;
mod format;
mod gather;
mod index;
mod lease;
mod load;
mod log;
mod objects;
mod read;
mod s3;
mod servers;
mod session;
mod state;
mod tenancy;
#[cfg(test)]
mod tests;
mod upkeep;

pub use address::{Address, is_url};
pub use credentials::Credentials;
#[cfg(test)]
pub use directory::BucketDirectory;
#[cfg(test)]
pub use objects::{Fault, Listing, Objects, Putting};
pub use servers::{bucket_at, name_credentials_file, trying_credentials};
pub use tenancy::Terms;
#[cfg(test)]
pub use tenancy::{Sizes, Tenancy};
