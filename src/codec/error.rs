/// Why a code could not be made or applied.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A parameter is out of range. The message says what would work.
    #[error("{0}")]
    Parameters(String),

    /// The buffers are of the wrong number or length.
    #[error("{0}")]
    Buffers(String),

    /// Too little survives to recover the rest.
    #[error("{available} strips are available, and decoding needs {needed}")]
    TooManyErasures {
        /// The number of strips that survive.
        available: usize,
        /// The fewest that would do.
        needed: usize,
    },

    /// The bytes are not those of a stored LT graph.
    #[error("the LT graph is damaged")]
    DamagedGraph,

    /// A kernel could not be built, or failed the check that precedes its first use.
    #[error("no usable kernel: {0}")]
    Kernel(String),

    /// There is nothing to split.
    #[error("the data is empty: there must be at least one byte to split")]
    EmptyData,

    /// A strip or a shard was given more than once.
    #[error("strip or shard {0} is given twice: give each once")]
    RepeatedIndex(usize),

    /// The shards of one split all have the same length, and these do not.
    #[error("the shards are of {shortest} to {longest} bytes: leave out those that are not whole")]
    UnequalShards {
        /// The length of the shortest.
        shortest: usize,
        /// The length of the longest.
        longest: usize,
    },

    /// In some part of the data, too many of the shards are damaged or have ended.
    #[error("{intact} shards are intact, and joining needs {needed}: give more of them")]
    DamagedShards {
        /// The number that are intact there.
        intact: usize,
        /// The fewest that would do.
        needed: usize,
    },

    /// The shards are each intact, but do not belong together.
    #[error("the shards are of different data: give only those of one split")]
    MixedShards,

    /// The shards were made with another code or packet size.
    #[error("the shards are of another code or packet size: join with the one that split them")]
    OtherCode,
}

/// Refuses with [`Error::Parameters`] unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::codec::Error::Parameters(format!($($message)+)));
        }
    };
}
pub(super) use require;

/// Finds the choice that displays as `name`, in any case.
pub(super) fn parse_name<T: Copy + ToString>(
    what: &str,
    name: &str,
    choices: &[T],
) -> Result<T, Error> {
    let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
    let found = (choices.iter()).find(|choice| letters(&choice.to_string()) == letters(name));
    found.copied().ok_or_else(|| {
        Error::Parameters(format!(
            "unknown {what} {name:?}: use one of {}",
            list(choices)
        ))
    })
}

pub(super) fn list<T: ToString>(items: &[T]) -> String {
    items
        .iter()
        .map(T::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}
