//! Why the store could not read or write.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("too few members could be read to recover the data")]
    Lost,
    #[error("too few members could be written")]
    TooFewMembers,
    #[error("a member's disk is full")]
    Full,
    #[error("unusable layout: {0}")]
    Layout(String),
}
