//! Which k, m and w a family allows.

use super::Family;
use crate::codec::Error;
use crate::codec::error::{list, require};

pub(crate) const MAX_K: usize = 32;
pub(crate) const MAX_M: usize = 8;

/// The values of w that suit the shape: at least one, if the shape is possible at all.
pub(crate) fn widths(family: Family, k: usize, m: usize) -> Result<Vec<usize>, Error> {
    require!(
        (1..=MAX_K).contains(&k),
        "k must be from 1 to {MAX_K}, not {k}"
    );
    require!(
        (1..=MAX_M).contains(&m),
        "m must be from 1 to {MAX_M}, not {m}"
    );
    let fixed = family.fixed_parity_count().unwrap_or(m);
    require!(
        m == fixed,
        "{family} needs m = {fixed}; for m = {m}, use cauchy or auto"
    );
    Ok(family.widths(k, m).collect())
}

pub(crate) fn check_shape(family: Family, k: usize, m: usize, w: usize) -> Result<(), Error> {
    let widths = widths(family, k, m)?;
    require!(
        widths.contains(&w),
        "{family} {k}+{m} cannot have w = {w}: use one of {}",
        list(&widths)
    );
    Ok(())
}
