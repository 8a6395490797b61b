//! Tells a member's own directory from a copy of it.

use serde::{Deserialize, Serialize};

/// What a directory keeps when it is renamed or its disk is mounted elsewhere, and `cp -a` does not.
/// Each part is `None` where the filesystem has no such thing that lasts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub filesystem: Option<u64>,
    pub inode: Option<u64>,
    /// Seconds since 1970, and nanoseconds.
    pub birth: Option<(i64, u32)>,
    /// The checksum of its path, which decides where the others cannot.
    pub path: u64,
}

/// `None` unless both are known.
fn agree<T: PartialEq>(recorded: Option<T>, found: Option<T>) -> Option<bool> {
    Some(recorded? == found?)
}

impl Home {
    pub fn is_same_as(self, found: Self) -> bool {
        let filesystem = agree(self.filesystem, found.filesystem);
        match (
            filesystem,
            agree(self.inode, found.inode),
            agree(self.birth, found.birth),
        ) {
            (Some(false), ..) | (_, Some(false), _) | (.., Some(false)) => false,
            (Some(true), Some(true), _) | (_, Some(true), Some(true)) => true,
            _ => self.path == found.path,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: Home = Home {
        filesystem: Some(1),
        inode: Some(12),
        birth: Some((3, 4)),
        path: 5,
    };

    #[test]
    fn a_move_keeps_a_home_and_a_copy_at_the_same_path_does_not() {
        assert!(HOME.is_same_as(Home { path: 6, ..HOME }));
        let snapshot = Home {
            filesystem: Some(2),
            ..HOME
        };
        let beside_it = Home {
            inode: Some(13),
            ..HOME
        };
        let restored = Home {
            birth: Some((3, 5)),
            ..HOME
        };
        assert!(
            ![snapshot, beside_it, restored]
                .into_iter()
                .any(|it| HOME.is_same_as(it))
        );
    }

    #[test]
    fn the_path_decides_where_the_filesystem_tells_too_little() {
        let vague = Home {
            filesystem: None,
            birth: None,
            ..HOME
        };
        assert!(HOME.is_same_as(vague));
        assert!(!HOME.is_same_as(Home { path: 6, ..vague }));
    }
}
