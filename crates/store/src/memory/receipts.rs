use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use trunkline_model::{Address, Message, Outcome};

use super::MemoryStore;
use crate::{Receipt, ReceiptId, Receipts, Sender, StoreError};

#[derive(Default)]
pub(super) struct Table(HashMap<ReceiptId, Owed>);

struct Owed {
    sender: String,
    message_id: String,
    outcome: Option<Outcome>,
    due: Instant,
}

impl Table {
    pub(super) fn open(&mut self, id: &ReceiptId, message: &Message, expiry: Instant) {
        self.0.insert(
            id.clone(),
            Owed {
                sender: Sender::word(message),
                message_id: message.id.clone(),
                outcome: None,
                due: expiry,
            },
        );
    }

    pub(super) fn deliver(&mut self, id: &ReceiptId) {
        if let Some(owed) = self.0.get_mut(id).filter(|owed| owed.outcome.is_none()) {
            (owed.outcome, owed.due) = (Some(Outcome::Delivered), Instant::now());
        }
    }
}

#[async_trait]
impl Receipts for MemoryStore {
    async fn open_receipt(
        &self,
        client: &Address,
        message: &Message,
        ttl: Duration,
    ) -> Result<ReceiptId, StoreError> {
        let id = ReceiptId::new(client);
        self.receipts.lock().open(&id, message, Instant::now() + ttl);
        Ok(id)
    }

    async fn mark_delivered(&self, receipt: &ReceiptId) -> Result<(), StoreError> {
        self.receipts.lock().deliver(receipt);
        Ok(())
    }

    async fn due_receipts(&self, limit: usize, hold: Duration) -> Result<Vec<Receipt>, StoreError> {
        let now = Instant::now();
        let hand_out = |(id, owed): (&ReceiptId, &mut Owed)| {
            owed.due = now + hold;
            let (sender, outcome) =
                (Sender::from_word(&owed.sender)?, *owed.outcome.get_or_insert(Outcome::Expired));
            Some(Receipt { id: id.clone(), sender, message_id: owed.message_id.clone(), outcome })
        };
        Ok(self
            .receipts
            .lock()
            .0
            .iter_mut()
            .filter(|(_, owed)| owed.due <= now)
            .take(limit)
            .filter_map(hand_out)
            .collect())
    }

    async fn discard_receipt(&self, receipt: &ReceiptId) -> Result<(), StoreError> {
        self.receipts.lock().0.remove(receipt);
        Ok(())
    }
}
