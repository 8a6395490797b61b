//! Exit codes, and the error that ends a command.

use std::fmt::Display;

use crate::jobs::VolumeState;
use crate::volume::Refusal;
use crate::{codec, lab};

/// Scripts rely on these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    /// Redundancy is reduced, and all data is readable.
    Degraded = 3,
    /// Some data is unreadable.
    Damaged = 4,
    /// The key is missing or wrong.
    Locked = 5,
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

impl From<crate::volume::Error> for Failure {
    fn from(error: crate::volume::Error) -> Self {
        let exit = match error.refusal {
            Refusal::Usage => Exit::Usage,
            Refusal::Locked => Exit::Locked,
            _ => Exit::Failed,
        };
        let message = error.to_string();
        Self { exit, message }
    }
}

/// Bad parameters come from the command line. Anything else is our own failure.
impl From<codec::Error> for Failure {
    fn from(error: codec::Error) -> Self {
        match error {
            codec::Error::Parameters(_) => Self::usage(error),
            _ => Self::failed(error),
        }
    }
}

impl From<lab::Error> for Failure {
    fn from(error: lab::Error) -> Self {
        match error {
            lab::Error::Codec(error) => error.into(),
            lab::Error::Failed(message) => Self::failed(message),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::failed(error)
    }
}
