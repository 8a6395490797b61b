//! The codec as its users see it: through the library, and through `twillfs code` and `twillfs bench`.

mod bad_input;
#[cfg(feature = "filesystem")]
mod commands;
mod erasures;
mod first_release;
mod jerasure;
mod library;
mod lt;
mod reference;
mod shards;
mod support;
mod wide;
