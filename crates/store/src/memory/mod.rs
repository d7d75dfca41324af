//! The store in one process's memory, for `trunkline dev`.

mod allowances;
mod changes;
mod leases;
mod mailboxes;
mod presence;
mod receipts;
mod records;
mod spools;
mod topics;

use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

#[derive(Default)]
pub struct MemoryStore {
    allowances: Mutex<allowances::Table>,
    changes: Mutex<changes::Table>,
    directory: Mutex<presence::Table>,
    leases: Mutex<leases::Table>,
    mail: Mutex<mailboxes::Table>,
    receipts: Mutex<receipts::Table>,
    shelves: Mutex<records::Table>,
    spools: spools::Table,
    topics: Mutex<topics::Table>,
}

/// A number above `last` that follows the clock, as Redis's fences and terms do.
fn after(last: u64) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(now.as_micros()).unwrap_or_default().max(last + 1)
}
