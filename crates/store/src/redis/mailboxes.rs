use async_trait::async_trait;
use trunkline_model::{Address, Limits, Message};

use super::receipts::CONFIRMING_TIME;
use super::rows::parse_routes;
use super::script::{Script, script};
use super::{RedisStore, keys, millis};
use crate::mailboxes::ID_MEMORY;
use crate::record::{decode_message, encode_message};
use crate::{
    Deposit, Deposited, Letter, LetterId, MailState, Mailboxes, Placement, ReceiptId, Sender,
    StoreError, Window,
};

static DEPOSIT: Script = script!(grows: "clock", "receipt", "mail", "mail_deposit");
static EXCHANGE: Script = script!("clock", "receipt", "mail", "mail_exchange");
static DISCARD: Script = script!("clock", "receipt", "mail", "mail_discard");
static STATE: Script = script!("clock", "receipt", "mail", "mail_state");

#[async_trait]
impl Mailboxes for RedisStore {
    async fn deposit(
        &self,
        deposits: &[Deposit],
        limits: &Limits,
    ) -> Result<Deposited, StoreError> {
        let Some(first) = deposits.first() else {
            return Ok(Deposited::default());
        };
        let receipts: Vec<_> = deposits
            .iter()
            .map(|deposit| deposit.wants_receipt.then(|| ReceiptId::new(&deposit.mailbox)))
            .collect();
        let due = receipts
            .iter()
            .zip(deposits)
            .filter_map(|(receipt, deposit)| Some((receipt.as_ref()?, deposit.ttl)));
        // Nothing has been stored yet, whatever became of this.
        self.schedule_receipts("NX", due.collect())
            .await
            .map_err(|error| StoreError::Unavailable(error.to_string()))?;

        let mut call = DEPOSIT
            .call(&mail_keys(&first.mailbox))
            .arg(millis(ID_MEMORY))
            .arg(limits.mailbox_messages)
            .arg(limits.mailbox_bytes);
        for (Deposit { mailbox, via_identity, message, ttl, .. }, receipt) in
            deposits.iter().zip(&receipts)
        {
            call = call
                .arg(mailbox.instance().unwrap_or_default())
                .arg(via_identity)
                .arg(name(message));
            call = call
                .arg(millis(*ttl).max(1))
                .arg(receipt.as_ref().map_or("", |receipt| &receipt.token))
                .arg(encode_message(message));
        }
        let (codes, routes, depth): (Vec<usize>, Vec<(String, String)>, usize) =
            match self.redis.run(&call).await {
                Ok(reply) => reply,
                Err(error) => {
                    if matches!(error, StoreError::Unavailable(_)) {
                        let _ = self.unschedule_receipts(receipts.iter().flatten().collect()).await;
                    }
                    return Err(error);
                }
            };
        let placement = |&code: &usize| {
            [Placement::Stored, Placement::Repeated, Placement::Full].get(code).copied()
        };
        let placements: Vec<_> = codes
            .iter()
            .map(placement)
            .collect::<Option<_>>()
            .ok_or(StoreError::Unreadable("placement"))?;

        let unused = receipts
            .iter()
            .zip(&placements)
            .filter(|(_, placement)| **placement != Placement::Stored);
        // If this fails, they are dropped when they come due.
        let _ = self
            .unschedule_receipts(unused.filter_map(|(receipt, _)| receipt.as_ref()).collect())
            .await;
        Ok(Deposited { placements, routes: parse_routes(&first.mailbox, &routes)?, depth })
    }

    async fn exchange(
        &self,
        client: &Address,
        confirmed: &[LetterId],
        window: Window,
    ) -> Result<Vec<Letter>, StoreError> {
        let receipts =
            |delay| confirmed.iter().filter_map(|id| Some((id.receipt.as_ref()?, delay))).collect();
        let call = EXCHANGE
            .call(&mail_keys(client))
            .arg(millis(ID_MEMORY))
            .arg(client.instance().unwrap_or_default());
        let call = confirmed
            .iter()
            .fold(call.arg(window.after).arg(window.count).arg(window.bytes), |call, id| {
                call.arg(id.position)
            });

        self.schedule_receipts("XX", receipts(CONFIRMING_TIME)).await?;
        let rows: Vec<(u64, bool, String, Vec<u8>)> = self.redis.run(&call).await?;
        self.schedule_receipts("XX", receipts(Default::default())).await?;

        let letter = |(position, is_own, token, record): (u64, bool, String, Vec<u8>)| {
            let receipt = (!token.is_empty()).then(|| ReceiptId {
                client: if is_own { client.clone() } else { client.bare() },
                token,
            });
            Ok(Letter {
                id: LetterId { position, receipt },
                message: decode_message(record.into())?,
            })
        };
        rows.into_iter().map(letter).collect()
    }

    async fn discard_mail(&self, mailbox: &Address) -> Result<(), StoreError> {
        let call = DISCARD.call(&mail_keys(mailbox)).arg(millis(ID_MEMORY));
        self.redis.run(&call.arg(mailbox.instance().unwrap_or_default())).await
    }

    async fn mail_state(
        &self,
        mailbox: &Address,
        message: &Message,
    ) -> Result<MailState, StoreError> {
        let call = STATE
            .call(&mail_keys(mailbox))
            .arg(millis(ID_MEMORY))
            .arg(mailbox.instance().unwrap_or_default())
            .arg(name(message));
        Ok(match self.redis.run::<Option<String>>(&call).await?.as_deref() {
            Some("delivered") => MailState::Delivered,
            Some(_) => MailState::Waiting,
            None => MailState::Unknown,
        })
    }
}

/// In the order that `receipt.lua` and `mail.lua` name them.
fn mail_keys(address: &Address) -> Vec<String> {
    keys::identity_parts(address, &["receipts", "mail", "mail-order", "mail-timers", "routes"])
}

/// What makes two messages the same one.
pub(super) fn name(message: &Message) -> String {
    format!("{} {}", Sender::word(message), message.id)
}
