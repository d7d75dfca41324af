//! The store in one process's memory, for `trunkline dev`.

mod changes;
mod leases;
mod presence;
mod spools;

use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

#[derive(Default)]
pub struct MemoryStore {
    changes: Mutex<changes::Table>,
    directory: Mutex<presence::Table>,
    leases: Mutex<leases::Table>,
    spools: spools::Table,
}

/// A number above `last` that follows the clock, as Redis's fences and terms do.
fn after(last: u64) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(now.as_micros()).unwrap_or_default().max(last + 1)
}
