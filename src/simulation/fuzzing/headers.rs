//! Labels, roots, the page table and journal records.

use super::edits::Edits;
use super::specimen::{DRIVES, SPECIMEN, exercise, page, put_pages, resealed};
use crate::base::{PAGE, record};
use crate::member::FileName;
use crate::meta::Root;
use crate::simulation::machine::Machine;

const TABLE_LEVELS: usize = 4;
/// The part of a node of the page table in which the specimen has pointers, and a little more.
const POINTERS_BYTES: usize = 240;

/// Returns whether the volume still mounted.
pub fn headers(input: &[u8]) -> bool {
    let (machine, mut edits) = (SPECIMEN.copy(), Edits(input));
    let (file, pages) = match edits.below(4) {
        0 => (FileName::Label(0), 0..1),
        1 => (FileName::Meta, 0..2),
        2 => (FileName::Journal, 0..1),
        _ => {
            edit_page_table(&machine, &mut edits);
            return exercise(&machine);
        }
    };
    let drives = edits.below(DRIVES)..DRIVES;
    for (drive, index) in drives.flat_map(|drive| pages.clone().map(move |page| (drive, page))) {
        let sealed = resealed(&page(&machine, drive, file, index), |payload| {
            Edits(edits.0).apply(payload)
        });
        put_pages(&machine, drive, file, index, &sealed);
    }
    exercise(&machine)
}

fn put_everywhere(machine: &Machine, slot: u32, bytes: &[u8]) {
    (0..DRIVES).for_each(|drive| put_pages(machine, drive, FileName::Meta, slot as usize, bytes));
}

fn edit_page_table(machine: &Machine, edits: &mut Edits<'_>) {
    let sealed = [0, 1].map(|slot| page(machine, 0, FileName::Meta, slot));
    let roots = sealed.iter().filter_map(|page| Root::parse(page, None));
    let mut root = roots.max_by_key(|root| root.id).expect("a root");
    let depth = edits.below(TABLE_LEVELS);
    root.table.checksum = edit_node(machine, root.table.slot, depth, edits);
    let sealed = resealed(&sealed[0], |payload| {
        payload.clear();
        record::encode_into(&root, payload);
    });
    (0..2).for_each(|slot| put_everywhere(machine, slot, &sealed));
}

/// Edits the first node `depth` levels below this one, and returns this one's new checksum.
fn edit_node(machine: &Machine, slot: u32, depth: usize, edits: &mut Edits<'_>) -> u64 {
    let mut node = page(machine, 0, FileName::Meta, slot as usize);
    if depth == 0 {
        let rest = node.split_off(POINTERS_BYTES);
        edits.apply(&mut node);
        node.extend(rest);
        node.resize(PAGE, 0);
    } else {
        let child = u32::from_le_bytes(*node.first_chunk().expect("a page"));
        node[4..12].copy_from_slice(&edit_node(machine, child, depth - 1, edits).to_le_bytes());
    }
    put_everywhere(machine, slot, &node);
    record::checksum(&node)
}
