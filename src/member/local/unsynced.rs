//! Which folders must be synced before the files created in them survive a power cut.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;

use super::folder::{Folder, is_no_folder};

#[derive(Default)]
pub struct Unsynced {
    pub(super) folders: BTreeSet<Folder>,
    /// Folders whose own entries are durable, or will be at the next sync. That one exists proves
    /// nothing: a daemon that was killed, or another program, may have made it a moment ago.
    anchored: BTreeSet<Folder>,
}

impl Unsynced {
    pub fn note_new_entry(&mut self, folder: Folder) {
        self.folders.insert(folder);
        for step in folder.path() {
            if self.anchored.insert(step) {
                self.folders.extend(step.parent());
            }
        }
    }

    /// For when another program may have replaced folders.
    pub fn doubt_folders(&mut self) {
        self.anchored.clear();
    }

    pub fn sync(&mut self, root: &OwnedFd) -> io::Result<()> {
        while let Some(folder) = self.folders.last() {
            match folder.enter(root, |opened| Ok(rustix::fs::fsync(opened)?)) {
                // The files of a folder that is gone fail their own syncs.
                Err(error) if !is_no_folder(&error) => return Err(error),
                _ => self.folders.pop_last(),
            };
        }
        Ok(())
    }
}
