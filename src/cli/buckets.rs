//! What the commands that make members share for those in buckets.

use std::path::Path;

use super::{output, size};
use crate::jobs::NewBuckets;
use crate::member::bucket::{Credentials, is_url};

const LEAST_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct SizeFlag {
    /// What each new member in a bucket may hold [default: 1T]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub bucket_size: Option<u64>,
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        ..LEAST_BYTES => Err("it must be at least 64 MiB; give a unit, as in 500G".into()),
        bytes => Ok(bytes),
    }
}

fn has_url(members: &[impl AsRef<Path>]) -> bool {
    members.iter().any(|it| is_url(it.as_ref()))
}

pub fn warn_if_readable(members: &[impl AsRef<Path>], is_encrypted: bool) {
    if !is_encrypted && has_url(members) {
        output::warn(
            "the volume is not encrypted, so whoever runs a member's server can read every name and much of the data; `create --encrypt` prevents that",
        );
    }
}

impl SizeFlag {
    /// The daemon may have been started without the credentials that this command has.
    pub fn for_daemon(&self, members: &[impl AsRef<Path>], is_encrypted: bool) -> NewBuckets {
        warn_if_readable(members, is_encrypted);
        NewBuckets {
            credentials: Credentials::from_environment()
                .ok()
                .filter(|_| has_url(members)),
            size_bytes: self.bucket_size,
        }
    }
}
