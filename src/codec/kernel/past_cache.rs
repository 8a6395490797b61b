//! Copies whose results go to RAM without first being read into the cache.

cfg_select! {
    target_arch = "x86_64" => {
        use std::arch::x86_64::{_mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        use std::arch::x86_64::{_mm256_loadu_si256, _mm256_stream_si256};

        /// # Safety
        ///
        /// Both are valid for `bytes`, which are whole cache lines of `to`. Nobody touches those
        /// again before `finish`.
        pub(super) unsafe fn copy(from: *const u8, to: *mut u8, bytes: usize) {
            // SAFETY: the caller's promise, and the CPU has what is used.
            unsafe {
                if is_x86_feature_detected!("avx") {
                    return copy_with_avx(from, to, bytes);
                }
                for at in (0..bytes).step_by(16) {
                    _mm_stream_si128(to.add(at).cast(), _mm_loadu_si128(from.add(at).cast()));
                }
            }
        }

        #[target_feature(enable = "avx")]
        unsafe fn copy_with_avx(from: *const u8, to: *mut u8, bytes: usize) {
            for at in (0..bytes).step_by(32) {
                // SAFETY: as for `copy`.
                unsafe { _mm256_stream_si256(to.add(at).cast(), _mm256_loadu_si256(from.add(at).cast())) }
            }
        }

        /// Without this, another thread could see later stores before those of `copy`.
        pub(super) fn finish() {
            // SAFETY: every x86-64 has SSE.
            unsafe { _mm_sfence() }
        }
    }
    // ARM's cores notice a run of whole lines by themselves.
    _ => {
        pub(super) use std::ptr::copy_nonoverlapping as copy;

        pub(super) fn finish() {}
    }
}
