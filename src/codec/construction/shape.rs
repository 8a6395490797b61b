//! Which k, m and w a family allows.

use super::Family;
use crate::codec::Error;
use crate::codec::error::{list, require};

/// The largest shape whose schedules are compiled. Beyond it in either, a code is wide.
pub(crate) const MAX_K: usize = 32;
pub(crate) const MAX_M: usize = 8;
/// The number of elements in the largest field.
pub(crate) const MAX_STRIPS: usize = 256;

pub(crate) fn is_wide(k: usize, m: usize) -> bool {
    k > MAX_K || m > MAX_M
}

pub(crate) fn check_narrow(k: usize, m: usize) -> Result<(), Error> {
    require!(
        !is_wide(k, m),
        "{k}+{m} has no schedule of XORs: that needs k from 1 to {MAX_K}, and m from 1 to {MAX_M}"
    );
    Ok(())
}

/// The values of w that suit the shape: at least one, if the shape is possible at all.
pub(crate) fn widths(family: Family, k: usize, m: usize) -> Result<Vec<usize>, Error> {
    require!(
        k > 0 && m > 0 && k.saturating_add(m) <= MAX_STRIPS,
        "k and m must each be at least 1, and together at most {MAX_STRIPS}, not {k} and {m}"
    );
    require!(
        k <= MAX_K || family == Family::Cauchy,
        "{family} needs k from 1 to {MAX_K}; for k = {k}, use cauchy or auto"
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
