use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use async_trait::async_trait;
use trunkline_model::{Address, Limits, Message};

use super::{MemoryStore, after};
use crate::mailboxes::ID_MEMORY;
use crate::record::encode_message;
use crate::{
    Deposit, Deposited, Directory, Letter, LetterId, MailState, Mailboxes, Placement, ReceiptId,
    Sender, StoreError, Window,
};

#[derive(Default)]
pub(super) struct Table {
    by_identity: HashMap<Address, Mail>,
    last_position: u64,
}

#[derive(Default)]
struct Mail {
    letters: BTreeMap<u64, Stored>,
    /// With the time at which each is forgotten.
    ids: HashMap<IdKey, (Memory, Instant)>,
}

/// A mailbox, a sender and a message's id.
type IdKey = (Address, String, String);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Memory {
    Waiting,
    Delivered,
    /// Sent to a bare identity, and put in its instances' mailboxes.
    Spread,
}

struct Stored {
    mailbox: Address,
    letter: Letter,
    bytes: usize,
    expiry: Instant,
}

fn id_key(mailbox: &Address, message: &Message) -> IdKey {
    (mailbox.clone(), Sender::word(message), message.id.clone())
}

impl Table {
    /// The identity's mail, less what has expired.
    fn mail(&mut self, address: &Address, now: Instant) -> &mut Mail {
        if self.by_identity.len() == self.by_identity.capacity() {
            self.by_identity.retain(|_, mail| mail.ids.values().any(|(_, until)| *until > now));
        }
        let mail = self.by_identity.entry(address.bare()).or_default();
        mail.letters.retain(|_, stored| stored.expiry > now);
        mail.ids.retain(|_, (_, until)| *until > now);
        mail
    }
}

impl Mail {
    fn placement(
        &self,
        Deposit { mailbox, via_identity, message, .. }: &Deposit,
        bytes: usize,
        limits: &Limits,
    ) -> Placement {
        let for_identity =
            self.ids.get(&id_key(&mailbox.bare(), message)).filter(|_| *via_identity);
        if self.ids.contains_key(&id_key(mailbox, message))
            || for_identity.is_some_and(|(memory, _)| *memory != Memory::Spread)
        {
            return Placement::Repeated;
        }
        let sizes = self
            .letters
            .values()
            .filter(|stored| stored.mailbox == *mailbox)
            .map(|stored| stored.bytes);
        let (count, total) =
            sizes.fold((1, bytes), |(count, total), bytes| (count + 1, total + bytes));
        if count > limits.mailbox_messages || total as u64 > limits.mailbox_bytes {
            Placement::Full
        } else {
            Placement::Stored
        }
    }
}

impl MemoryStore {
    pub(super) fn has_mail(&self, address: &Address) -> bool {
        self.mail
            .lock()
            .by_identity
            .get(address.identity())
            .is_some_and(|mail| !mail.letters.is_empty())
    }

    fn place(&self, deposit: &Deposit, limits: &Limits) -> Placement {
        let Deposit { mailbox, via_identity, message, ttl, wants_receipt } = deposit;
        let (mut table, now, bytes) =
            (self.mail.lock(), Instant::now(), encode_message(message).len());
        table.last_position = after(table.last_position);
        let (position, expiry) = (table.last_position, now + *ttl);
        let mail = table.mail(mailbox, now);

        let placement = mail.placement(deposit, bytes, limits);
        if placement == Placement::Stored {
            let receipt = wants_receipt.then(|| ReceiptId::new(mailbox));
            if let Some(receipt) = &receipt {
                self.receipts.lock().open(receipt, message, expiry);
            }
            let letter = Letter { id: LetterId { position, receipt }, message: message.clone() };
            mail.letters
                .insert(position, Stored { mailbox: mailbox.clone(), letter, bytes, expiry });
            mail.ids.insert(id_key(mailbox, message), (Memory::Waiting, expiry));
            if *via_identity && mailbox.instance().is_some() {
                mail.ids.insert(
                    id_key(&mailbox.bare(), message),
                    (Memory::Spread, expiry.min(now + ID_MEMORY)),
                );
            }
        }
        placement
    }
}

#[async_trait]
impl Mailboxes for MemoryStore {
    async fn deposit(
        &self,
        deposits: &[Deposit],
        limits: &Limits,
    ) -> Result<Deposited, StoreError> {
        let Some(first) = deposits.first() else { return Ok(Deposited::default()) };
        let placements = deposits.iter().map(|deposit| self.place(deposit, limits)).collect();
        let depth = self.mail.lock().mail(&first.mailbox, Instant::now()).letters.len();
        Ok(Deposited { placements, routes: self.routes(&first.mailbox).await?, depth })
    }

    async fn exchange(
        &self,
        client: &Address,
        confirmed: &[LetterId],
        window: Window,
    ) -> Result<Vec<Letter>, StoreError> {
        let (mut table, now) = (self.mail.lock(), Instant::now());
        let mail = table.mail(client, now);
        for Stored { mailbox, letter, .. } in
            confirmed.iter().filter_map(|id| mail.letters.remove(&id.position))
        {
            mail.ids
                .insert(id_key(&mailbox, &letter.message), (Memory::Delivered, now + ID_MEMORY));
            letter.id.receipt.inspect(|receipt| self.receipts.lock().deliver(receipt));
        }
        let mut bytes = 0;
        let own = mail
            .letters
            .range(window.after + 1..)
            .map(|(_, stored)| stored)
            .filter(|stored| stored.mailbox.includes(client));
        let fitting = own.take(window.count).take_while(|stored| {
            bytes += stored.bytes;
            bytes - stored.bytes < window.bytes
        });
        Ok(fitting.map(|stored| stored.letter.clone()).collect())
    }

    async fn discard_mail(&self, mailbox: &Address) -> Result<(), StoreError> {
        let mut table = self.mail.lock();
        let Mail { letters, ids } = table.mail(mailbox, Instant::now());
        for (_, stored) in letters.extract_if(.., |_, stored| stored.mailbox == *mailbox) {
            ids.remove(&id_key(mailbox, &stored.letter.message));
        }
        Ok(())
    }

    async fn mail_state(
        &self,
        mailbox: &Address,
        message: &Message,
    ) -> Result<MailState, StoreError> {
        Ok(
            match self.mail.lock().mail(mailbox, Instant::now()).ids.get(&id_key(mailbox, message))
            {
                Some((Memory::Waiting | Memory::Spread, _)) => MailState::Waiting,
                Some((Memory::Delivered, _)) => MailState::Delivered,
                None => MailState::Unknown,
            },
        )
    }
}
