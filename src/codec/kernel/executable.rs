//! Pages of machine code, which are never writable and executable at once.

use std::io;

use super::table::StripTable;

pub(super) struct Executable {
    start: *mut libc::c_void,
    bytes: usize,
}

// SAFETY: the pages belong to this value alone, and never change after `new`.
unsafe impl Send for Executable {}
// SAFETY: as for `Send`.
unsafe impl Sync for Executable {}

impl Executable {
    pub fn new(code: &[u8]) -> io::Result<Self> {
        let (bytes, flags) = (code.len(), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a fresh mapping, at an address of the system's choosing, disturbs nothing.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                bytes,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                -1,
                0,
            )
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let pages = Self { start, bytes };
        // SAFETY: the mapping is writable, as long as `code`, and known to nobody else.
        let sealed = unsafe {
            start
                .cast::<u8>()
                .copy_from_nonoverlapping(code.as_ptr(), bytes);
            // ARM does not fetch instructions through the cache that they were written to.
            #[cfg(target_arch = "aarch64")]
            dynasmrt::cache_control::synchronize_icache(pages.code());
            libc::mprotect(start, bytes, libc::PROT_READ | libc::PROT_EXEC)
        };
        if sealed == 0 {
            Ok(pages)
        } else {
            Err(io::Error::last_os_error())
        }
    }

    #[cfg(target_arch = "aarch64")]
    fn code(&self) -> &[u8] {
        // SAFETY: the mapping is readable, and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.bytes) }
    }

    /// # Safety
    ///
    /// The code came from this processor's `assemble`, and the arguments are what that asks for.
    pub unsafe fn call(&self, strips: &StripTable, strip_bytes: usize) {
        // Another core may have written the code, where this one has run older code.
        #[cfg(target_arch = "aarch64")]
        dynasmrt::cache_control::prepare_for_execution(self.code());
        // SAFETY: the caller's promise; such code follows the C calling convention.
        unsafe {
            let function: unsafe extern "C" fn(&StripTable, usize) =
                std::mem::transmute(self.start);
            function(strips, strip_bytes);
        }
    }
}

impl Drop for Executable {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and any running call would still borrow `self`.
        unsafe { libc::munmap(self.start, self.bytes) };
    }
}
