//! Settings that hold for the whole process: it dies whole, and has one arena.

use std::{panic, process};

/// For any process that is about to open a volume for writing.
pub fn prepare_to_serve() {
    // A daemon that has lost a thread leaves requests unanswered for ever, while a crash costs
    // only what was not yet committed.
    panic::set_hook(Box::new(|panic| {
        if crate::meta::panic_is_contained() {
            return log::warn!("damaged metadata: {panic}");
        }
        log::error!("stopping on a bug; the volume is safe to mount again: {panic}");
        process::abort();
    }));
    // Requests go to the threads in turn, so an arena each would hold the peak many times over.
    #[cfg(target_env = "gnu")]
    // SAFETY: this takes no pointer, and glibc locks its own settings.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
