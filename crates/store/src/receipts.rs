//! Receipts that are owed to senders.
//!
//! A receipt is opened with its message, and becomes *due* when the client confirms the message or
//! its time passes, whichever is first. It is then handed out until someone discards it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use trunkline_model::{Address, Message, Outcome, ServiceName};

use crate::StoreError;

#[async_trait]
pub trait Receipts {
    /// For a message that is not stored. A deposit opens its own.
    async fn open_receipt(
        &self,
        client: &Address,
        message: &Message,
        ttl: Duration,
    ) -> Result<ReceiptId, StoreError>;

    /// Has no effect on a receipt that has been handed out as expired.
    async fn mark_delivered(&self, receipt: &ReceiptId) -> Result<(), StoreError>;

    /// What is handed out is withheld from other callers for `hold`.
    async fn due_receipts(&self, limit: usize, hold: Duration) -> Result<Vec<Receipt>, StoreError>;

    async fn discard_receipt(&self, receipt: &ReceiptId) -> Result<(), StoreError>;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ReceiptId {
    pub client: Address,
    /// Unique: the time of opening in milliseconds, a hyphen, and a random number.
    pub token: String,
}

impl ReceiptId {
    pub(crate) fn new(client: &Address) -> Self {
        Self {
            client: client.clone(),
            token: format!("{}-{:016x}", wall_clock().as_millis(), rand::random::<u64>()),
        }
    }

    pub(crate) fn age(&self) -> Duration {
        let opened = self.token.split('-').next().and_then(|millis| millis.parse().ok());
        wall_clock().saturating_sub(Duration::from_millis(opened.unwrap_or(0)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub id: ReceiptId,
    pub sender: Sender,
    pub message_id: String,
    /// Delivered or expired.
    pub outcome: Outcome,
}

/// Whom a message's id belongs to, and its receipt goes to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sender {
    Service(ServiceName),
    Client(Address),
}

impl Sender {
    /// A message's sender as one word.
    pub(crate) fn word(message: &Message) -> String {
        message.sender.as_ref().map_or_else(
            || message.service.to_ascii_lowercase(),
            |client| client.as_str().replace(' ', "%20"),
        )
    }

    pub(crate) fn from_word(word: &str) -> Option<Self> {
        word.parse().map(Self::Service).or_else(|_| word.parse().map(Self::Client)).ok()
    }
}

fn wall_clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
