//! What each identity's messages take in other clients' mailboxes. The limits on a mailbox alone would
//! let one client fill any number of them.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::Address;

use crate::StoreError;

#[async_trait]
pub trait Allowances {
    /// Counts a letter against its sender, until it is refunded or its `ttl` has passed. Returns false,
    /// and counts nothing, if that would bring the sender past `most` bytes. A repeat is counted once.
    async fn charge(
        &self,
        letter: &Charge,
        bytes: u64,
        ttl: Duration,
        most: u64,
    ) -> Result<bool, StoreError>;

    async fn refund(&self, letter: &Charge) -> Result<(), StoreError>;
}

/// Names one letter from one client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charge {
    pub(crate) sender: Address,
    pub(crate) key: String,
}

impl Charge {
    pub fn new(sender: &Address, mailbox: &Address, message_id: &str) -> Self {
        let key = format!("{}\0{mailbox}\0{message_id}", sender.instance().unwrap_or_default());
        Self { sender: sender.bare(), key }
    }
}
