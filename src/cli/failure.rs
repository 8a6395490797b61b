//! Exit codes, and the error that ends a command.

use std::fmt::Display;

use crate::jobs::VolumeState;

/// Scripts rely on these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    /// Redundancy is reduced, and all data is readable.
    Degraded = 3,
    /// Some data is unreadable.
    Damaged = 4,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    /// The command line or the config file asks for something impossible.
    pub fn usage(message: impl Display) -> Self {
        Self {
            exit: Exit::Usage,
            message: message.to_string(),
        }
    }

    pub fn failed(message: impl Display) -> Self {
        Self {
            exit: Exit::Failed,
            message: message.to_string(),
        }
    }
}

impl From<VolumeState> for Exit {
    fn from(state: VolumeState) -> Self {
        match state {
            VolumeState::Healthy => Self::Done,
            VolumeState::Degraded => Self::Degraded,
            VolumeState::Damaged => Self::Damaged,
        }
    }
}

impl From<crate::fs::Error> for Failure {
    fn from(error: crate::fs::Error) -> Self {
        if error.is_usage() {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::failed(error)
    }
}
