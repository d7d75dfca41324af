//! Topics' histories, which also give their messages one order across the cluster.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::{Limits, Message, Position, Publication, TopicName};

use crate::StoreError;

#[async_trait]
pub trait Topics {
    /// Adds a message, dropping the oldest to stay within the limits. Returns its position, and the
    /// one before.
    async fn publish(
        &self,
        topic: &TopicName,
        message: &Message,
        limits: &Limits,
    ) -> Result<(Position, Position), StoreError>;

    /// All that the history has after a position; with `None`, just its head.
    async fn history(
        &self,
        topic: &TopicName,
        after: Option<Position>,
    ) -> Result<History, StoreError>;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The position of the last message, even if that has left the history.
    pub head: Position,
    pub publications: Vec<Publication>,
}

/// How long a topic's head outlasts its history, so that a reader who is up to date can be told so.
pub(crate) const HEAD_MEMORY: Duration = Duration::from_secs(30 * 24 * 3600);
