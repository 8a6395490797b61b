//! How a volume is presented to the kernel.

use std::collections::BTreeMap;

/// Who may use the mount, besides the checks on each file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    Owner,
    OwnerAndRoot,
    Everyone,
}

/// The options that the kernel acts on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub access: Access,
    pub read_only: bool,
    pub devices: bool,
    pub suid: bool,
    pub no_exec: bool,
    pub no_atime: bool,
    pub sync: bool,
    pub directory_sync: bool,
    pub direct_io: bool,
    pub no_symlinks: bool,
    /// SELinux contexts, by the name of their option.
    pub contexts: BTreeMap<String, String>,
}
