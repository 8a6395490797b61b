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
