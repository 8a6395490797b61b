//! The labels, roots, key slots and journal records of an encrypted volume.

use std::sync::LazyLock;

use super::edits::Edits;
use super::specimen::{DRIVES, exercise, page, put_pages, resealed, specimen};
use crate::member::FileName;
use crate::simulation::features::{Features, PASSPHRASE, keeper};
use crate::simulation::machine::Machine;

static ENCRYPTED: LazyLock<Machine> = LazyLock::new(|| specimen(Features::BOTH));

/// Returns whether the volume still mounted.
pub fn keys(input: &[u8]) -> bool {
    let (machine, mut edits) = (ENCRYPTED.copy(), Edits(input));
    let places = match edits.below(4) {
        0 => &[(FileName::Label(0), 0), (FileName::Label(1), 0)][..],
        1 => &[(FileName::Journal, 0)],
        _ => &[(FileName::Meta, 0), (FileName::Meta, 1)],
    };
    for drive in edits.below(DRIVES)..DRIVES {
        for &(file, index) in places {
            let sealed = resealed(&page(&machine, drive, file, index), |payload| {
                Edits(edits.0).apply(payload)
            });
            put_pages(&machine, drive, file, index, &sealed);
        }
    }
    machine.hardware().keeper = Some(keeper(PASSPHRASE));
    exercise(&machine)
}
