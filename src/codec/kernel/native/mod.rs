//! Turns a plan into machine code for this kind of processor.

// The kernels take 64-bit pointers, by the conventions of Unix.
cfg_select! {
    all(target_arch = "x86_64", target_pointer_width = "64", not(target_os = "cygwin")) => {
        mod x86;
        pub(super) use x86::assemble;
    }
    all(target_arch = "aarch64", target_pointer_width = "64") => {
        mod arm;
        pub(super) use arm::assemble;
    }
    _ => {
        use super::{Geometry, Plan};

        pub(super) fn assemble(_: &Plan, _: &Geometry, _: bool) -> std::io::Result<Vec<u8>> {
            Err(std::io::ErrorKind::Unsupported.into())
        }
    }
}
