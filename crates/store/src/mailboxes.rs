//! Mailboxes: messages that wait for their client's confirmation.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::{Address, Limits, Message, Route};

use crate::{ReceiptId, StoreError};

/// Every address has a mailbox, a bare identity's included. A connection reads its own and its
/// identity's as one.
#[async_trait]
pub trait Mailboxes {
    /// Stores the deposits in order. They must all be for one identity.
    async fn deposit(&self, deposits: &[Deposit], limits: &Limits)
    -> Result<Deposited, StoreError>;

    /// Removes the `confirmed` letters, then reads the oldest unexpired ones that fit the window.
    async fn exchange(
        &self,
        client: &Address,
        confirmed: &[LetterId],
        window: Window,
    ) -> Result<Vec<Letter>, StoreError>;

    /// Empties one mailbox. Its receipts say EXPIRED when their time comes.
    async fn discard_mail(&self, mailbox: &Address) -> Result<(), StoreError>;

    async fn mail_state(
        &self,
        mailbox: &Address,
        message: &Message,
    ) -> Result<MailState, StoreError>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deposit {
    pub mailbox: Address,
    /// The message was sent to the bare identity, and this is one of its instances. A repeat is then
    /// recognised even if other instances, or none, are connected by then.
    pub via_identity: bool,
    pub message: Message,
    pub ttl: Duration,
    pub wants_receipt: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Deposited {
    pub placements: Vec<Placement>,
    /// The identity's routes as of the write. A connection that is not among them will find the
    /// mail when it registers.
    pub routes: Vec<Route>,
    /// How many letters the identity then has.
    pub depth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Stored,
    /// A message with this service and id is in the mailbox, or was confirmed a short while ago.
    Repeated,
    Full,
}

/// Reading stops at `count` letters, or once it has `bytes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub after: u64,
    pub count: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Letter {
    pub id: LetterId,
    pub message: Message,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LetterId {
    /// Rises with each of an identity's letters.
    pub position: u64,
    pub receipt: Option<ReceiptId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MailState {
    Waiting,
    Delivered,
    /// Expired, forgotten, or never stored.
    Unknown,
}

/// How long a confirmed message's id is remembered: time for a sender who was told UNKNOWN to try
/// again, or for one who is waiting to find out.
pub(crate) const ID_MEMORY: Duration = Duration::from_secs(300);
