//! Errors for programs, and errors for people.

use std::path::PathBuf;

use crate::{meta, store};

/// The failure of a file operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<meta::Error> for Errno {
    fn from(error: meta::Error) -> Self {
        if error != meta::Error::NotAtHand {
            log::debug!("{error}");
        }
        Self(if error == meta::Error::Full {
            libc::ENOSPC
        } else {
            libc::EIO
        })
    }
}

impl From<store::Error> for Errno {
    fn from(error: store::Error) -> Self {
        log::debug!("{error}");
        Self(if error == store::Error::Full {
            libc::ENOSPC
        } else {
            libc::EIO
        })
    }
}

impl std::fmt::Display for Errno {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::io::Error::from_raw_os_error(self.0).fmt(f)
    }
}

/// The failure of a command. The message names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub refusal: Refusal,
    /// The directories that the message advises to leave out of the mount.
    pub to_leave_out: Vec<PathBuf>,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The arguments could not work on any disks.
    Usage,
    /// No directory holds any member.
    NoMember,
    TooFewMembers,
    Busy,
    Full,
    /// The key is missing or wrong.
    Locked,
    Other,
}

impl Error {
    pub fn new(refusal: Refusal, message: impl Into<String>) -> Self {
        Self {
            refusal,
            to_leave_out: Vec::new(),
            message: message.into(),
        }
    }

    pub fn cured_without(self, to_leave_out: Vec<PathBuf>) -> Self {
        Self {
            to_leave_out,
            ..self
        }
    }

    pub fn other(message: impl Into<String>) -> Self {
        Self::new(Refusal::Other, message)
    }

    pub fn is_usage(&self) -> bool {
        self.refusal == Refusal::Usage
    }

    pub fn is_too_few_members(&self) -> bool {
        matches!(self.refusal, Refusal::NoMember | Refusal::TooFewMembers)
    }

    pub fn is_busy(&self) -> bool {
        self.refusal == Refusal::Busy
    }

    fn from_below(cause: impl std::fmt::Display, full: bool) -> Self {
        if full {
            Self::new(
                Refusal::Full,
                format!("{cause}; delete files or add a member"),
            )
        } else {
            Self::other(format!(
                "{cause}; `twillfs status` shows which members to bring back"
            ))
        }
    }
}

impl From<meta::Error> for Error {
    fn from(error: meta::Error) -> Self {
        Self::from_below(&error, error == meta::Error::Full)
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::from_below(&error, error == store::Error::Full)
    }
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        Self(if error.refusal == Refusal::Full {
            libc::ENOSPC
        } else {
            libc::EIO
        })
    }
}
