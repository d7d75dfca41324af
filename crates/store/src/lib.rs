//! The cluster's only shared state.
//!
//! [`Store`] is the contract; [`RedisStore`] and [`MemoryStore`] both keep it, and one test suite
//! holds them to that.

mod accounts;
mod allowances;
mod changes;
mod error;
mod leases;
mod mailboxes;
mod memory;
mod presence;
mod receipts;
mod record;
mod records;
mod redis;
mod sessions;
mod spools;
mod topics;

pub use self::accounts::{Account, Credential};
pub use self::allowances::{Allowances, Charge};
pub use self::changes::DeviceChanges;
pub use self::error::StoreError;
pub use self::leases::{Epoch, Lease, LeaseState, Leases, Survey, Term};
pub use self::mailboxes::{
    Deposit, Deposited, Letter, LetterId, MailState, Mailboxes, Placement, Window,
};
pub use self::memory::MemoryStore;
pub use self::presence::{Claim, Directory, Registration};
pub use self::receipts::{Receipt, ReceiptId, Receipts, Sender};
pub use self::records::{Records, Shelf};
pub use self::redis::{RedisConfig, RedisConfigError, RedisOptions, RedisStore};
pub use self::sessions::StoredSession;
pub use self::spools::{
    Batch, Consumer, DeadLetter, Doorbell, Fetched, Held, Place, Settlement, SpoolDepth, Spools,
};
pub use self::topics::{History, Topics};

/// Every call has a deadline of its own.
pub trait Store:
    Allowances
    + DeviceChanges
    + Directory
    + Leases
    + Mailboxes
    + Receipts
    + Records
    + Spools
    + Topics
    + Send
    + Sync
    + 'static
{
}

impl Store for MemoryStore {}
impl Store for RedisStore {}
