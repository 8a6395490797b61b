//! Whether a process has a shared mapping of a file.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;

/// `PROCMAP_QUERY`, of Linux 6.11.
const QUERY: libc::Ioctl = libc::_IOWR::<Query>(b'f' as u32, 17);
const SHARED: u64 = 0x08;
const COVERING_OR_NEXT: u64 = 0x10;
const FILE_BACKED: u64 = 0x20;

#[repr(C)]
#[derive(Default)]
struct Query {
    size: u64,
    flags: u64,
    address: u64,
    start: u64,
    end: u64,
    flags_page_size_and_offset: [u64; 3],
    inode: u64,
    /// Zeros ask for no name and no build id.
    rest: [u64; 4],
}

/// By the inode's number alone. A file elsewhere with the same number counts too.
pub fn has_shared_mapping(pid: u32, inode: u64) -> bool {
    let Ok(maps) = File::open(format!("/proc/{pid}/maps")) else {
        return false;
    };
    by_asking(&maps, inode).unwrap_or_else(|_| by_reading(&maps, inode))
}

/// `tar` sets the times of every file, and the text takes longer than all its requests together.
fn by_asking(maps: &File, inode: u64) -> io::Result<bool> {
    let mut address = 0;
    loop {
        let mut query = Query {
            size: size_of::<Query>() as u64,
            flags: SHARED | COVERING_OR_NEXT | FILE_BACKED,
            address,
            ..Query::default()
        };
        // SAFETY: the kernel writes at most `size` bytes, and the query has no pointers set.
        if unsafe { libc::ioctl(maps.as_raw_fd(), QUERY, &raw mut query) } != 0 {
            let error = io::Error::last_os_error();
            return (error.kind() == io::ErrorKind::NotFound)
                .then_some(false)
                .ok_or(error);
        }
        if query.inode == inode {
            return Ok(true);
        }
        address = query.end;
    }
}

fn by_reading(mut maps: &File, inode: u64) -> bool {
    let mut text = Vec::new();
    let _ = maps.read_to_end(&mut text);
    String::from_utf8_lossy(&text).lines().any(|line| {
        let mut fields = line.split_whitespace();
        fields.nth(1).is_some_and(|access| access.ends_with('s'))
            && fields.nth(2).is_some_and(|it| it.parse() == Ok(inode))
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn both_ways_find_a_shared_mapping_and_no_private_one() {
        for (sharing, is_found) in [(libc::MAP_PRIVATE, false), (libc::MAP_SHARED, true)] {
            let file = tempfile::tempfile().unwrap();
            let (null, descriptor) = (std::ptr::null_mut(), file.as_raw_fd());
            // SAFETY: a new mapping, which is never touched.
            let mapping = unsafe { libc::mmap(null, 1, libc::PROT_READ, sharing, descriptor, 0) };
            assert_ne!(mapping, libc::MAP_FAILED);
            let inode = file.metadata().unwrap().ino();
            let maps = File::open("/proc/self/maps").unwrap();
            assert_eq!(by_reading(&maps, inode), is_found);
            assert_eq!(has_shared_mapping(std::process::id(), inode), is_found);
        }
    }
}
