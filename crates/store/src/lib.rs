//! The cluster's only shared state.
//!
//! [`Store`] is the contract; [`RedisStore`] and [`MemoryStore`] both keep it, and one test suite
//! holds them to that.

mod changes;
mod error;
mod leases;
mod memory;
mod presence;
mod record;
mod redis;
mod spools;

pub use self::changes::DeviceChanges;
pub use self::error::StoreError;
pub use self::leases::{Epoch, Lease, LeaseState, Leases, Survey, Term};
pub use self::memory::MemoryStore;
pub use self::presence::{Claim, Directory, Registration};
pub use self::redis::{RedisConfig, RedisConfigError, RedisStore};
pub use self::spools::{
    Batch, Consumer, DeadLetter, Doorbell, Fetched, Held, Place, Settlement, SpoolDepth, Spools,
};

/// Every call has a deadline of its own, and none retries.
pub trait Store: DeviceChanges + Directory + Leases + Spools + Send + Sync + 'static {}

impl<T: DeviceChanges + Directory + Leases + Spools + Send + Sync + 'static> Store for T {}
