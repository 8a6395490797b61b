//! Locks, threads and the clock for deadlines. In tests the simulator can stand in for the kernel's
//! scheduler and clock, so the code above takes the same paths as it does in a mount.
//!
//! A lock taken from `parking_lot` directly must never be held while one of these is used.

mod real;
#[cfg(test)]
pub mod scheduler;
#[cfg(test)]
mod simulated;

#[cfg(not(test))]
pub use parking_lot::{Condvar, Mutex, RwLock};
#[cfg(not(test))]
pub use real::{receive, spawn};
#[cfg(test)]
pub use simulated::{Condvar, Instant, Mutex, RwLock, receive, sleep, spawn};
#[cfg(not(test))]
pub use std::{thread::sleep, time::Instant};

pub use parking_lot::MutexGuard;
