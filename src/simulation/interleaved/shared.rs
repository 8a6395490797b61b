//! A few names that all users replace, delete, read, overwrite and clone at once.
//!
//! A file gets its name only when it is whole, and its size says what it holds. So whichever file
//! a name leads to, at any moment and after any power cut, can be checked.

use std::time::Duration;

use fastrand::Rng;

use crate::base::sync;
use crate::fs::{Errno, Filesystem, NewNode, Node, Origin, RenameMode};
use crate::meta::FIRST_COOKIE;
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::operation::read;
use crate::simulation::workload::any_scale;

const NAMES: [&[u8]; 2] = [b"a", b"b"];

fn content(size: u64) -> &'static [u8] {
    &NOISE[size as usize..][..size as usize]
}

pub fn act(fs: &Filesystem, directory: InodeId, random: &mut Rng) {
    let name = NAMES[random.usize(..NAMES.len())];
    let Some(node) = fs.lookup(directory, name).expect("a lookup") else {
        return publish(fs, (directory, name), random, None);
    };
    sync::sleep(Duration::from_micros(any_scale(random, 20).into()));
    match random.u32(..8) {
        0 => publish(fs, (directory, name), random, None),
        1 => publish(fs, (directory, name), random, Some(node)),
        2 => assert!(matches!(
            fs.remove(directory, name, false),
            Ok(()) | Err(Errno(libc::ENOENT))
        )),
        3..6 => {
            let (bytes, start) = (content(node.inode.size), random.u64(..node.inode.size));
            let end = random.usize(start as usize..bytes.len()) + 1;
            let written = fs.write(
                node.id,
                start,
                &bytes[start as usize..end],
                Origin::EarlierMapping,
            );
            assert_eq!(written, Ok(()));
        }
        _ => {}
    }
    check_file(fs, node);
    fs.forget(node.id, 1);
}

fn publish(fs: &Filesystem, place: (InodeId, &[u8]), random: &mut Rng, original: Option<Node>) {
    let new = NewNode {
        mode: libc::S_IFREG,
        ..NewNode::default()
    };
    let id = fs.make(place.0, None, &new).expect("a file").id;
    match original {
        Some(Node { id: source, inode }) => {
            assert_eq!(
                fs.clone_range((source, 0), (id, 0), u64::MAX),
                Ok(inode.size)
            );
        }
        None => {
            let bytes = content(random.u64(1..400 << 10));
            assert_eq!(fs.write(id, 0, bytes, Origin::EarlierMapping), Ok(()));
        }
    }
    let own_name = id.0.to_string();
    (fs.link(id, place.0, own_name.as_bytes())).expect("a link");
    let mode = RenameMode::Move {
        may_replace: true,
        whiteout: None,
    };
    assert_eq!(
        fs.rename((place.0, own_name.as_bytes()), place, mode),
        Ok(())
    );
    fs.forget(id, 2);
}

fn check_file(fs: &Filesystem, Node { id, inode }: Node) {
    let found = read(fs, (id, 0), inode.size as usize + 1).expect("a read");
    assert!(
        inode.size > 0 && found == content(inode.size),
        "inode {} has wrong bytes",
        id.0
    );
}

/// Returns the number of files.
pub fn check(fs: &Filesystem, directory: InodeId) -> usize {
    let mut files = Vec::new();
    let listed = fs.list_nodes(directory, FIRST_COOKIE - 1, |_, _, node| {
        files.push(*node);
        true
    });
    assert_eq!(listed, Ok(()));
    for &node in &files {
        check_file(fs, node);
        fs.forget(node.id, 1);
    }
    files.len()
}
